//! Keeps a thread running for each feed of the configuration, and reports on them, however long one of them is stuck.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

use super::folder::Folder;
use super::worker::{Shared, Worker};
use crate::config::FeedSettings;
use crate::live::{Alarm, Alarms, FeedBoard, FeedState, FeedStatus, FleetFollower, Submitter, now};

/// How often a feed's folder is looked at.
const POLL: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub struct Feeds {
    pub board: FeedBoard,
    submitter: Submitter,
    follower: Option<Arc<FleetFollower>>,
    alarms: Alarms,
    wanted: Mutex<Vec<Arc<FeedSettings>>>,
    /// By name.
    running: Mutex<BTreeMap<String, Arc<Mutex<Shared>>>>,
}

impl Feeds {
    pub fn new(submitter: Submitter, follower: Option<Arc<FleetFollower>>, alarms: Alarms) -> Self {
        let (board, wanted, running) = Default::default();
        Self { board, submitter, follower, alarms, wanted, running }
    }

    /// They take effect with the next [`Self::step`].
    pub fn configure(&self, feeds: &[Arc<FeedSettings>]) {
        // So that the folders are there once the router is ready. A worker reports a failure.
        let data = self.submitter.table.store.root();
        feeds.iter().for_each(|feed| drop(Folder::of(data, Some(&feed.name)).create()));
        *self.wanted.lock() = feeds.to_vec();
    }

    pub fn step(&self) {
        let (wanted, mut running) = (self.wanted.lock().clone(), self.running.lock());
        running.retain(|name, shared| {
            let is_wanted = wanted.iter().any(|feed| feed.name == *name);
            shared.lock().is_retired = !is_wanted;
            is_wanted
        });
        let (mut statuses, mut able) = (Vec::new(), Vec::new());
        for feed in &wanted {
            let shared = running.entry(feed.name.clone()).or_insert_with(|| self.start(feed));
            let mut shared = shared.lock();
            shared.settings = Arc::clone(feed);
            able.extend((feed.server.is_some() && shared.fetch_failure.is_none()).then(|| feed.name.clone()));
            statuses.push(self.status_of(&shared));
        }
        self.follower.iter().for_each(|follower| follower.offer_feeds(able.clone()));

        let failures = statuses
            .iter()
            .filter_map(|feed| Some(format!("feed {:?}: {}", feed.name, feed.error.as_ref()?)));
        self.alarms.set(Alarm::FeedFailing, joined(failures));
        let stale = statuses.iter().filter(|feed| feed.stale).map(|feed| {
            let since = feed.applied.map_or("yet".to_owned(), |time| format!("since {time}"));
            format!("feed {:?} is stale: it has brought no new file {since}", feed.name)
        });
        self.alarms.set(Alarm::FeedStale, joined(stale));
        self.board.post(statuses);
    }

    fn start(&self, feed: &Arc<FeedSettings>) -> Arc<Mutex<Shared>> {
        let (obstacle, fetch_failure, fetched, fetched_by) = Default::default();
        let settings = Arc::clone(feed);
        let shared = Shared {
            settings,
            is_retired: false,
            started: now(),
            waiting: 0,
            obstacle,
            fetch_failure,
            fetched,
            fetched_by,
        };
        let shared = Arc::new(Mutex::new(shared));
        let (mut worker, own) = (
            Worker::new(Arc::clone(&shared), self.submitter.clone(), self.follower.clone()),
            Arc::clone(&shared),
        );
        let work = move || {
            while !own.lock().is_retired {
                if !worker.step() {
                    thread::sleep(POLL);
                }
            }
        };
        if let Err(error) = thread::Builder::new().name("feed".to_owned()).spawn(work) {
            shared.lock().fetch_failure = Some(format!("cannot start its thread: {error}"));
        }
        shared
    }

    fn status_of(&self, shared: &Shared) -> FeedStatus {
        let feed = &shared.settings;
        let latest = self.submitter.table.feed_log(&feed.name, feed.list.as_ref()).files.pop();
        let age_seconds =
            (now() - latest.as_ref().map_or(shared.started, |file| file.applied.as_second())).max(0) as u64;
        let stale = feed.stale_after.is_some_and(|limit| Duration::from_secs(age_seconds) > limit);
        let trouble =
            shared.obstacle.clone().or_else(|| Some((FeedState::Failing, shared.fetch_failure.clone()?)));
        FeedStatus {
            name: feed.name.clone(),
            kind: if feed.max_removed_percent.is_some() { "full" } else { "delta" }.to_owned(),
            state: trouble
                .as_ref()
                .map_or(if stale { FeedState::Stale } else { FeedState::Ok }, |trouble| trouble.0),
            error: trouble.map(|trouble| trouble.1),
            generation: latest.as_ref().map(|file| file.generation),
            applied: latest.as_ref().map(|file| file.applied),
            file: latest.map(|file| file.name),
            age_seconds,
            stale,
            waiting: shared.waiting,
            fetched: shared.fetched,
            fetched_by: shared.fetched_by.clone(),
        }
    }
}

fn joined(messages: impl Iterator<Item = String>) -> Option<String> {
    messages.reduce(|all, next| format!("{all}; {next}"))
}
