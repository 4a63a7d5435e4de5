//! A running router as a node of a fleet: it applies the log, reports its position to the other nodes, and raises
//! the alarms for lag and divergence.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::fleet_digests::Digests;
use super::{Alarm, Alarms, LiveTable};
use crate::config::FleetSettings;
use crate::fleet::{Fleet, LogMismatch, Notice, Report, SILENT_AFTER};
use crate::store::Position;

/// The log is looked at this often even with no notice of a new entry, and a report is sent as often.
pub const HEARTBEAT: Duration = Duration::from_secs(1);
/// Longer than NATS takes to choose a leader.
const LAG_TO_ALARM: Duration = Duration::from_secs(10);
const MAX_OTHER_NODES: usize = 1024;

#[derive(Debug)]
pub struct FleetFollower {
    pub fleet: Arc<Fleet>,
    table: Arc<LiveTable>,
    alarms: Alarms,
    instance: u64,
    new_entries: Mutex<Receiver<()>>,
    /// By instance, with when each was heard.
    others: Arc<Mutex<BTreeMap<u64, (Report, Instant)>>>,
    sync: Mutex<SyncState>,
    pub(super) digests: Digests,
    offered_feeds: Mutex<Vec<String>>,
}

/// Which node of a fleet fetches a feed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fetcher {
    ThisNode,
    Other(String),
    /// This node has not heard the others for long enough to say.
    Unknown,
}

#[derive(Debug)]
struct SyncState {
    /// When what is live was last known to be all that the log has.
    in_sync_at: Instant,
    has_been_in_sync: bool,
    /// Since when every look at the log has succeeded.
    connected_at: Option<Instant>,
    last_error: Option<String>,
    has_log_mismatch: bool,
    reported: Option<Position>,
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
    /// The NATS servers that keep the log, once that is known.
    #[serde(default)]
    pub replicas: Option<usize>,
}

impl FleetFollower {
    pub fn new(settings: FleetSettings, table: Arc<LiveTable>, alarms: Alarms) -> anyhow::Result<Self> {
        let (others, (notify, new_entries)) =
            (Arc::<Mutex<BTreeMap<_, _>>>::default(), mpsc::sync_channel(1));
        let heard = Arc::clone(&others);
        let listener = move |notice| match notice {
            // A full channel means that a wake-up is already pending.
            Notice::NewEntry => _ = notify.try_send(()),
            Notice::Node(report) => {
                let (mut heard, key) = (heard.lock(), report.instance);
                if heard.len() < MAX_OTHER_NODES || heard.contains_key(&key) {
                    heard.insert(key, (*report, Instant::now()));
                }
            }
        };
        let sync = SyncState {
            in_sync_at: Instant::now(),
            has_been_in_sync: false,
            connected_at: None,
            last_error: None,
            has_log_mismatch: false,
            reported: None,
        };
        Ok(Self {
            fleet: Arc::new(Fleet::new(settings, table.store.clone(), Some(Arc::new(listener)))?),
            table,
            alarms,
            instance: getrandom::u64().map_err(|error| anyhow::anyhow!("{error}"))?,
            new_entries: Mutex::new(new_entries),
            others,
            sync: Mutex::new(sync),
            digests: Digests::default(),
            offered_feeds: Mutex::default(),
        })
    }

    /// Adopts what the log has and makes it live, and then waits for notice of a new entry.
    pub fn follow(&self) {
        let started = Instant::now();
        let caught_up = self.fleet.catch_up(self.table.following());
        self.table.poll();
        let mut sync = self.sync.lock();
        let last_error = caught_up.as_ref().err().map(|error| format!("{error:#}"));
        match (&last_error, &sync.last_error) {
            (Some(error), None) => tracing::warn!("{error}; routing goes on from this node's own disk"),
            (None, earlier) if earlier.is_some() || !sync.has_been_in_sync => {
                let replicas = self.fleet.replicas.load(Relaxed);
                tracing::info!("this node is level with the fleet, whose log has {replicas} replica(s)")
            }
            _ => {}
        }
        if last_error.is_none() {
            (sync.in_sync_at, sync.has_been_in_sync) = (started, true);
        }
        sync.connected_at = sync.connected_at.or(Some(started)).filter(|_| last_error.is_none());
        (sync.last_error, sync.has_log_mismatch) =
            (last_error, caught_up.as_ref().is_err_and(|error| error.is::<LogMismatch>()));
        let reported = sync.reported;
        drop(sync);
        // A publisher may be waiting for this report.
        if caught_up.is_ok() && self.table.live_position() != reported {
            self.report();
        }
        let _ = self.new_entries.lock().recv_timeout(HEARTBEAT);
    }

    /// Call it from another thread than `follow` and `report`, which may wait long for NATS.
    pub fn check_alarms(&self) {
        let divergence = self.divergence();
        let sync = self.sync.lock();
        let last_error = sync.last_error.as_deref().unwrap_or("it is still catching up");
        let is_stuck_catching_up = sync.last_error.is_some() && self.table.store.is_catching_up();
        let lag = ((sync.in_sync_at.elapsed() > LAG_TO_ALARM || is_stuck_catching_up)
            && !sync.has_log_mismatch)
            .then(|| format!("this node may lack changes that the fleet has: {last_error}"));
        let divergence = sync.last_error.clone().filter(|_| sync.has_log_mismatch).or(divergence);
        drop(sync);
        self.alarms.set(Alarm::FleetLag, lag);
        self.alarms.set(Alarm::FleetDiverged, divergence);
        let is_lagging = self.should_be_left();
        if self.table.routing.current().is_lagging != is_lagging {
            self.table.routing.update(|routing| routing.is_lagging = is_lagging);
            match is_lagging {
                true => tracing::warn!(
                    "OPTIONS and /healthz now fail, since this node lags; calls are still answered"
                ),
                false => tracing::info!("OPTIONS and /healthz succeed again"),
            }
        }
    }

    /// Tells the other nodes which generation is live here.
    pub fn report(&self) {
        let live = self.table.generation();
        live.iter().for_each(|live| self.digests.take_if_quick(live));
        let (generation, position) =
            (live.as_ref().map(|live| live.number()), live.and_then(|live| live.manifest.position));
        let alarms = self.alarms.raised().into_keys().map(Alarm::name).collect();
        self.sync.lock().reported = position;
        // A node that cannot publish must leave the feeds to one that can.
        let is_connected = self.sync.lock().connected_at.is_some();
        let feeds = if is_connected { self.offered_feeds.lock().clone() } else { Vec::new() };
        // `follow` logs what is wrong with NATS.
        let _ = self.fleet.report(&Report {
            node: self.fleet.settings.node.clone(),
            instance: self.instance,
            version: env!("CARGO_PKG_VERSION").to_owned(),
            generation,
            position,
            digest: position.and_then(|position| self.digests.at(position.id)),
            alarms,
            feeds,
            is_stuck: !is_connected,
            holds: self
                .table
                .store
                .newest_manifest()
                .ok()
                .flatten()
                .map(|own| self.table.store.holding(&own)),
            digests: self.digests.latest(),
        });
    }

    /// Says which feeds this node is able to fetch.
    pub fn offer_feeds(&self, feeds: Vec<String>) {
        *self.offered_feeds.lock() = feeds;
    }

    /// It only spares the server: if two nodes fetch a file, the log still takes it once.
    pub fn fetcher_of(&self, feed: &str) -> Fetcher {
        let has_listened = self.sync.lock().connected_at.is_some_and(|since| since.elapsed() > 2 * HEARTBEAT);
        let others = self.others.lock();
        let able = others.values().filter(|(report, heard)| {
            heard.elapsed() < SILENT_AFTER && report.feeds.iter().any(|offered| offered == feed)
        });
        match able.map(|(report, _)| &report.node).min().filter(|&node| *node < self.fleet.settings.node) {
            Some(node) => Fetcher::Other(node.clone()),
            None if has_listened => Fetcher::ThisNode,
            None => Fetcher::Unknown,
        }
    }

    pub fn status(&self) -> FleetStatus {
        let (position, settings) = (self.table.live_position(), &self.fleet.settings);
        let digest = position.and_then(|position| self.digests.at(position.id));
        let sync = self.sync.lock();
        FleetStatus {
            name: settings.name.clone(),
            node: settings.node.clone(),
            position: position.map(|position| position.sequence),
            digest,
            lag_seconds: (sync.in_sync_at.elapsed().as_secs_f64() * 10.0).round() / 10.0,
            error: sync.last_error.clone(),
            replicas: Some(self.fleet.replicas.load(Relaxed)).filter(|&count| count > 0),
        }
    }

    /// Whether the last read of the log succeeded, and no other node has different content.
    pub(super) fn is_healthy(&self) -> bool {
        let has_error = self.sync.lock().last_error.is_some();
        !has_error && self.divergence().is_none()
    }

    /// Whether balancers should leave this node. If the others can be heard and are all as stuck, the fault is in
    /// NATS, and there is no better node to go to.
    fn should_be_left(&self) -> bool {
        let lag = self.sync.lock().in_sync_at.elapsed();
        if self.fleet.settings.unhealthy_after.is_none_or(|limit| lag <= limit) {
            return false;
        }
        let others = self.others.lock();
        let mut reports =
            others.values().map(|(report, _)| report).filter(|it| it.instance != self.instance).peekable();
        reports.peek().is_none() || reports.any(|report| !report.is_stuck)
    }

    fn divergence(&self) -> Option<String> {
        let mut others = self.others.lock();
        others.retain(|_, (_, heard)| heard.elapsed() < SILENT_AFTER);
        self.digests.forget_all_but(|instance| others.contains_key(instance));
        others.values().filter(|(report, _)| report.instance != self.instance).find_map(|(report, _)| {
            let node = &report.node;
            report.generation?;
            if *node == self.fleet.settings.node {
                return Some(format!("another router is also named {node:?}, and hides this one's reports; set `node`"));
            }
            self.digests.differ_from(report).then(|| {
                format!(
                    "node {node:?} has other content for the same generation; run `portway fleet publish --current` \
                     on a node that is right"
                )
            })
        })
    }
}
