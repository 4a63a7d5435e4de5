//! One feed's thread: it fetches on the feed's schedule, and applies the files of its folder in order.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::fetches::{self, Fetches};
use super::folder::{Arrival, Folder};
use super::incoming::RETRY_AFTER;
use crate::config::FeedSettings;
use crate::import::ImportError;
use crate::live::{Change, FeedReading, FeedState, Fetcher, FleetFollower, Submitter, now, this_second};
use crate::snapshot::Timestamp;
use crate::store::{Delivery, FeedFile, REJECTS, StoreError};

/// A failed fetch is tried again after this, if `every` is longer.
const RETRY_FETCH_AFTER: Duration = Duration::from_secs(60);
/// For a file that was not applied through no fault of its own.
const RETRY_SOON_AFTER: Duration = Duration::from_secs(2);
/// A file on a server that is this new and has no last line end is taken to be still on its way there.
const UPLOAD_SECONDS: i64 = 300;

/// What a worker and the supervisor tell each other.
#[derive(Debug)]
pub struct Shared {
    /// A reload replaces them.
    pub settings: Arc<FeedSettings>,
    pub is_retired: bool,
    pub started: Timestamp,
    pub waiting: usize,
    /// What keeps the first waiting file from being applied.
    pub obstacle: Option<(FeedState, String)>,
    pub fetch_failure: Option<String>,
    pub fetched: Option<jiff::Timestamp>,
    pub fetched_by: Option<String>,
}

/// The file that holds the rest back.
#[derive(Debug)]
struct Blocked {
    id: String,
    /// `None` for one that is held.
    retry_at: Option<Instant>,
    /// The fault is in the file, so the server may mend it.
    is_at_fault: bool,
}

pub struct Worker {
    shared: Arc<Mutex<Shared>>,
    settings: Arc<FeedSettings>,
    submitter: Submitter,
    follower: Option<Arc<FleetFollower>>,
    folder: Folder,
    blocked: Option<Blocked>,
    next_fetch: Instant,
}

impl Worker {
    pub fn new(
        shared: Arc<Mutex<Shared>>,
        submitter: Submitter,
        follower: Option<Arc<FleetFollower>>,
    ) -> Self {
        let settings = Arc::clone(&shared.lock().settings);
        let folder = Folder::of(submitter.table.store.root(), Some(&settings.name));
        Self { shared, settings, submitter, follower, folder, blocked: None, next_fetch: Instant::now() }
    }

    /// True if there may be more to do at once.
    pub fn step(&mut self) -> bool {
        let settings = Arc::clone(&self.shared.lock().settings);
        if !Arc::ptr_eq(&settings, &self.settings) {
            (self.settings, self.blocked, self.next_fetch) = (settings, None, Instant::now());
        }
        if let Err(error) = self.folder.create() {
            self.shared.lock().obstacle =
                Some((FeedState::Failing, format!("cannot make {:?}: {error}", self.folder.incoming)));
            return false;
        }
        let Some(_turn) = self.folder.take_turn() else { return false };
        if self.apply_next() {
            return true;
        }
        // A file that waits only for NATS or the disk must not be displaced by the next of its name.
        self.blocked.as_ref().is_none_or(|blocked| blocked.is_at_fault) && self.fetch_if_due()
    }

    fn fetch_if_due(&mut self) -> bool {
        let FeedSettings { name, server, every, max_removed_percent, .. } = &*self.settings;
        let fetcher = self.follower.as_ref().map_or(Fetcher::ThisNode, |follower| follower.fetcher_of(name));
        let mut shared = self.shared.lock();
        shared.fetched_by =
            if let (Fetcher::Other(node), Some(_)) = (&fetcher, server) { Some(node.clone()) } else { None };
        let Some(server) = server.as_ref().filter(|_| fetcher == Fetcher::ThisNode) else {
            (shared.fetch_failure, self.next_fetch) = (None, Instant::now());
            return false;
        };
        drop(shared);
        if Instant::now() < self.next_fetch {
            return false;
        }
        let (table, started) = (&self.submitter.table, Instant::now());
        let rejects = table.store.root().join(REJECTS).join(name);
        let fetched = server.fetch(
            name,
            &mut Fetches::open(
                &self.folder,
                table.feed_log(name, self.settings.list.as_ref()),
                max_removed_percent.is_some(),
                rejects,
            ),
        );
        self.next_fetch =
            if fetched.is_ok() { started + *every } else { Instant::now() + RETRY_FETCH_AFTER.min(*every) };
        let mut shared = self.shared.lock();
        shared.fetched = fetched.is_ok().then(this_second).or(shared.fetched);
        // A server's own words may be in it.
        let describe = |error| {
            format!("cannot fetch {server}: {error:#}")
                .replace(char::is_control, " ")
                .chars()
                .take(1000)
                .collect()
        };
        shared.fetch_failure = fetched.err().map(describe);
        self.folder.first_waiting().is_some() && self.blocked.is_none()
    }

    /// True if a file has left the folder.
    fn apply_next(&mut self) -> bool {
        let first = self.folder.first_waiting();
        self.shared.lock().waiting = first.as_ref().map_or(0, |(_, count)| *count);
        let Some((arrival, _)) = first else {
            self.clear_obstacle();
            return false;
        };
        let (file, is_accepted) =
            (fetches::describe(&self.folder, &arrival), self.folder.is_accepted(&arrival));
        // By a crash before the move, or by another node of the fleet.
        let log = self.submitter.table.feed_log(&self.settings.name, self.settings.list.as_ref());
        let applied = log.version_of(&file.name, &file.version).map(|known| known.generation);
        let is_due = |blocked: &Blocked| {
            blocked.id != arrival.id || blocked.retry_at.map_or(is_accepted, |at| at <= Instant::now())
        };
        if applied.is_none() && !self.blocked.as_ref().is_none_or(is_due) {
            return false;
        }
        let started = Instant::now();
        let done =
            applied.map_or_else(|| self.submit(&arrival, file, is_accepted), Ok).and_then(|generation| {
                self.submitter.table.refresh()?;
                self.folder.move_to_done(&arrival, generation)
            });
        match done {
            Ok(()) => self.clear_obstacle(),
            Err(error) => self.block(&arrival, &error, started.elapsed()),
        }
        self.blocked.is_none()
    }

    /// Returns the generation that has the file.
    fn submit(&self, arrival: &Arrival, file: FeedFile, is_accepted: bool) -> anyhow::Result<u64> {
        let FeedSettings { name, format, skips_bad_rows, max_removed_percent, .. } = &*self.settings;
        let needs_line_end =
            file.fetched.is_none_or(|fetched| (now() - fetched.modified).abs() < UPLOAD_SECONDS);
        let delivery =
            Delivery { feed: name.clone(), file, max_removed_percent: *max_removed_percent, is_accepted };
        let reading = FeedReading {
            delivery,
            list: self.settings.list.as_ref(),
            format,
            skips_bad_rows: *skips_bad_rows,
            needs_line_end,
        };
        let error = match self.submitter.submit(Change::FeedFile(&arrival.open()?, reading), None) {
            Ok(commit) => {
                // To remember it for nothing is harmless.
                let _ = fetches::forget(&self.folder, &arrival.name);
                return Ok(commit.event.generation);
            }
            Err(error) => error,
        };
        let Some(&StoreError::AppliedAlready(generation)) = error.downcast_ref() else { return Err(error) };
        tracing::info!("{:?} of feed {name:?} is applied already, as generation {generation}", arrival.name);
        Ok(generation)
    }

    fn block(&mut self, arrival: &Arrival, error: &anyhow::Error, took: Duration) {
        let (Arrival { path, id, .. }, feed) = (arrival, &self.settings.name);
        let is_held =
            matches!(error.downcast_ref(), Some(StoreError::Held(_))) && self.folder.hold(arrival).is_ok();
        let is_at_fault = is_held
            || matches!(error.downcast_ref(), Some(ImportError::File { .. } | ImportError::Rows { .. }));
        // A large file must not keep a core busy.
        let wait = if is_at_fault { RETRY_AFTER } else { RETRY_SOON_AFTER }.max(took.min(RETRY_AFTER) * 2);
        self.blocked = Some(Blocked {
            id: id.clone(),
            retry_at: (!is_held).then(|| Instant::now() + wait),
            is_at_fault,
        });
        self.shared.lock().obstacle = Some(match is_held {
            true => (
                FeedState::Held,
                format!(
                    "{path:?} is held: {error}; apply it with `portway feed accept {feed}`, or remove it"
                ),
            ),
            false => {
                let message = format!(
                    "{path:?} is refused, and holds back later files until it is replaced or removed: {error:#}"
                );
                (FeedState::Refused, message)
            }
        });
    }

    fn clear_obstacle(&mut self) {
        if self.blocked.take().is_some() {
            self.folder.clear_marks();
        }
        self.shared.lock().obstacle = None;
    }
}
