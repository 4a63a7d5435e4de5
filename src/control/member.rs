//! A running router as a node of a fleet: it follows the log, tells the others how it stands, and raises the alarms.

use std::collections::{BTreeMap, VecDeque};
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::alarm::Alarm;
use super::keeper::Keeper;
use super::lock;
use crate::config::FleetSettings;
use crate::fleet::{Adrift, Fleet, Notice, Report};
use crate::store::{Digester, Position, Store};

/// The log is looked at this often even with no news, and a report is sent as often.
pub const BEAT: Duration = Duration::from_secs(1);
/// Longer than NATS takes to choose a leader.
const LAG_TO_ALARM: Duration = Duration::from_secs(10);
/// A node that has said nothing for this long is no longer compared with.
pub const SILENT_AFTER: Duration = Duration::from_secs(5);
const MAX_OTHER_NODES: usize = 1024;
/// Others may be this many generations behind, and still be compared with.
const DIGESTS_KEPT: usize = 64;
const CHECKPOINT_RETRY: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub struct Member {
    pub fleet: Fleet,
    instance: u64,
    news: Mutex<Receiver<()>>,
    /// By instance, with when each was heard.
    others: Arc<Mutex<BTreeMap<u64, (Report, Instant)>>>,
    standing: Mutex<Standing>,
}

#[derive(Debug)]
struct Standing {
    /// When what is live was last known to be all that the log has.
    level_at: Instant,
    has_been_level: bool,
    trouble: Option<String>,
    is_adrift: bool,
    reported: Option<Position>,
    /// By the id of the position, newest first.
    digests: VecDeque<(u64, String)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FleetStatus {
    pub name: String,
    pub node: String,
    pub position: Option<u64>,
    pub digest: Option<String>,
    /// Since this node last knew that it had every change.
    pub lag_seconds: f64,
    /// Why the last look at the log failed.
    pub error: Option<String>,
}

impl Member {
    pub fn new(settings: FleetSettings, store: Store) -> anyhow::Result<Self> {
        let (others, (bell, news)) = (Arc::<Mutex<BTreeMap<_, _>>>::default(), mpsc::sync_channel(1));
        let heard = Arc::clone(&others);
        let listener = move |notice| match notice {
            // It is rung already if there is no room.
            Notice::NewEntry => _ = bell.try_send(()),
            Notice::Node(report) => {
                let (mut heard, key) = (lock(&heard), report.instance);
                if heard.len() < MAX_OTHER_NODES || heard.contains_key(&key) {
                    heard.insert(key, (report, Instant::now()));
                }
            }
        };
        let standing = Standing {
            level_at: Instant::now(),
            has_been_level: false,
            trouble: None,
            is_adrift: false,
            reported: None,
            digests: VecDeque::new(),
        };
        Ok(Self {
            fleet: Fleet::new(settings, store, Some(Arc::new(listener)))?,
            instance: getrandom::u64().map_err(|error| anyhow::anyhow!("{error}"))?,
            news: Mutex::new(news),
            others,
            standing: Mutex::new(standing),
        })
    }

    /// Adopts what the log has and makes it live, and then waits for news.
    pub fn follow(&self, keeper: &Keeper) {
        let started = Instant::now();
        let caught_up = self.fleet.catch_up(keeper.following());
        keeper.poll();
        let mut standing = lock(&self.standing);
        let trouble = caught_up.as_ref().err().map(|error| format!("{error:#}"));
        match (&trouble, &standing.trouble) {
            (Some(trouble), None) => tracing::warn!("{trouble}; routing goes on from this node's own disk"),
            (None, earlier) if earlier.is_some() || !standing.has_been_level => {
                tracing::info!("this node is level with the fleet")
            }
            _ => {}
        }
        if trouble.is_none() {
            (standing.level_at, standing.has_been_level) = (started, true);
        }
        (standing.trouble, standing.is_adrift) =
            (trouble, caught_up.as_ref().is_err_and(|error| error.is::<Adrift>()));
        let reported = standing.reported;
        drop(standing);
        // A publisher is waiting to hear.
        if caught_up.is_ok() && keeper.live_position() != reported {
            self.report(keeper);
        }
        let _ = lock(&self.news).recv_timeout(BEAT);
    }

    /// On a thread of its own, since the others may wait long for NATS.
    pub fn check_alarms(&self, keeper: &Keeper) {
        let divergence = self.divergence();
        let standing = lock(&self.standing);
        let trouble = standing.trouble.as_deref().unwrap_or("it is still catching up");
        let is_stranded = standing.trouble.is_some() && keeper.store.is_catching_up();
        let lag = ((standing.level_at.elapsed() > LAG_TO_ALARM || is_stranded) && !standing.is_adrift)
            .then(|| format!("this node may lack changes that the fleet has: {trouble}"));
        let divergence = standing.trouble.clone().filter(|_| standing.is_adrift).or(divergence);
        drop(standing);
        let mut state = keeper.state();
        state.set_alarm(Alarm::FleetLag, lag);
        state.set_alarm(Alarm::FleetDiverged, divergence);
    }

    pub fn report(&self, keeper: &Keeper) {
        let (generation, position, alarms) = {
            let state = keeper.state();
            let live = state.generation.as_ref();
            let alarms = state.alarms.keys().map(|alarm| alarm.name()).collect();
            (live.map(|live| live.number()), live.and_then(|live| live.manifest.position), alarms)
        };
        lock(&self.standing).reported = position;
        // The follower says what is wrong with NATS.
        let _ = self.fleet.report(&Report {
            node: self.fleet.settings.node.clone(),
            instance: self.instance,
            version: env!("CARGO_PKG_VERSION").to_owned(),
            generation,
            position,
            digest: position.and_then(|position| self.digest_at(position.id)),
            alarms,
        });
    }

    pub fn status(&self, keeper: &Keeper) -> FleetStatus {
        let (position, settings) = (keeper.live_position(), &self.fleet.settings);
        let digest = position.and_then(|position| self.digest_at(position.id));
        let standing = lock(&self.standing);
        FleetStatus {
            name: settings.name.clone(),
            node: settings.node.clone(),
            position: position.map(|position| position.sequence),
            digest,
            lag_seconds: (standing.level_at.elapsed().as_secs_f64() * 10.0).round() / 10.0,
            error: standing.trouble.clone(),
        }
    }

    fn digest_at(&self, id: u64) -> Option<String> {
        lock(&self.standing).digests.iter().find(|(own, _)| *own == id).map(|(_, digest)| digest.clone())
    }

    fn divergence(&self) -> Option<String> {
        let mut others = lock(&self.others);
        others.retain(|_, (_, heard)| heard.elapsed() < SILENT_AFTER);
        others.values().filter(|(report, _)| report.instance != self.instance).find_map(|(report, _)| {
            let (node, generation) = (&report.node, report.generation?);
            if *node == self.fleet.settings.node {
                return Some(format!("another router is also named {node:?}, and hides this one's reports; set `node`"));
            }
            (self.digest_at(report.position?.id)? != *report.digest.as_ref()?).then(|| {
                format!(
                    "node {node:?} has other content for generation {generation}; run `portway fleet publish --current` \
                     on a node that is right"
                )
            })
        })
    }
}

/// The slow work on each generation that goes live: its digest, and a checkpoint if one is due.
#[derive(Debug, Default)]
pub struct Auditor {
    digester: Digester,
    /// The position's id and the base: a merge is checked too.
    digested: Option<(u64, u64)>,
    checkpoint_at: Option<Instant>,
    /// A new generation then brings no earlier attempt, since each may upload a table.
    has_failed: bool,
}

impl Auditor {
    pub fn step(&mut self, keeper: &Keeper, member: &Member) {
        let Some(live) = keeper.state().generation.clone() else { return };
        let Some(position) = live.manifest.position else { return };
        if self.digested.replace((position.id, live.manifest.base)) != Some((position.id, live.manifest.base))
        {
            let digest = format!("{:016x}", self.digester.digest(&live));
            let digests = &mut lock(&member.standing).digests;
            digests.push_front((position.id, digest));
            digests.truncate(DIGESTS_KEPT);
            self.checkpoint_at = self.checkpoint_at.filter(|_| self.has_failed);
        }
        let is_sound = lock(&member.standing).trouble.is_none() && member.divergence().is_none();
        if is_sound && self.checkpoint_at.is_none_or(|at| at <= Instant::now()) {
            let stored = member.fleet.checkpoint(&live);
            self.has_failed = stored.is_err();
            match stored {
                Ok(false) => {}
                Ok(true) => tracing::info!("generation {} is stored as the fleet's snapshot", live.number()),
                Err(error) => tracing::warn!("cannot store a snapshot for the fleet: {error:#}"),
            }
            self.checkpoint_at = Some(Instant::now() + CHECKPOINT_RETRY);
        }
    }
}
