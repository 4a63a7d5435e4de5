//! Samples a running router once a second, keeps the last minutes' rates and latencies, and judges its health.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::reading::{CounterSources, Reading};
use super::{Latency, Sample};
use crate::config::HttpListener;
use crate::engine::{Addresses, Caches, Counters};
use crate::io::{Latencies, Listener, StreamThreads, WorkerHandle, Workers};
use crate::live::{Alarms, FeedBoard, FleetFollower, LiveTable};
use crate::remote::DipClient;

const SAMPLES_KEPT: usize = 300;
/// A worker that takes longer than this to answer an alert counts as stuck.
const RESPOND_WITHIN: Duration = Duration::from_secs(1);

/// The parts of a router that its status describes, besides its workers.
#[derive(Debug)]
pub struct Watched {
    pub table: Arc<LiveTable>,
    pub alarms: Alarms,
    pub follower: Option<Arc<FleetFollower>>,
    pub feeds: FeedBoard,
    pub dip_client: DipClient,
    pub caches: Arc<Caches>,
    pub listeners: Arc<[Listener]>,
    pub addresses: Addresses,
    /// Of the threads that belong to no worker.
    pub background_counters: Vec<Arc<Counters>>,
}

impl Watched {
    fn read(&self, workers: &Workers, streams: &StreamThreads) -> Reading {
        let sources = CounterSources {
            workers,
            streams,
            listeners: &self.listeners,
            background: &self.background_counters,
        };
        Reading::take(&sources, &self.table.routing.policy())
    }
}

#[derive(Debug)]
pub struct Monitor {
    pub(super) watched: Watched,
    pub started: jiff::Timestamp,
    pub handles: Vec<Arc<WorkerHandle>>,
    pub streams: StreamThreads,
    pub http: Vec<HttpListener>,
    workers: Mutex<Workers>,
    /// Taken before `workers`.
    history: Mutex<History>,
}

#[derive(Debug)]
pub(super) struct History {
    /// The two readings that the last sample lies between.
    pub readings: [Reading; 2],
    pub samples: VecDeque<Sample>,
    /// Those up to the last sample, and those since it.
    latencies: [Latencies; 2],
}

impl Monitor {
    pub fn new(watched: Watched, workers: Workers, streams: StreamThreads, http: Vec<HttpListener>) -> Self {
        let first = watched.read(&workers, &streams);
        let history = History {
            readings: [first.clone(), first],
            samples: VecDeque::new(),
            latencies: Default::default(),
        };
        Self {
            watched,
            started: jiff::Timestamp::now(),
            handles: workers.handles.clone(),
            streams,
            http,
            workers: Mutex::new(workers),
            history: Mutex::new(history),
        }
    }

    pub fn workers(&self) -> MutexGuard<'_, Workers> {
        self.workers.lock()
    }

    /// To be called once a second.
    pub fn sample(&self) {
        let mut history = self.history.lock();
        let History { readings: [before, last], samples, latencies: [earlier, recent] } = &mut *history;
        // Over a mere moment, a few packets would look like a flood.
        if last.at.elapsed() < Duration::from_millis(500) {
            return;
        }
        *before = std::mem::replace(last, self.read());
        for (worker, (now, then)) in self.handles.iter().zip(last.workers.iter().zip(&before.workers)) {
            // An idle worker is left asleep.
            if now.packets() != then.packets() && !worker.is_stopping() {
                worker.collect_latencies(recent);
            }
        }
        if samples.len() == SAMPLES_KEPT {
            samples.pop_front();
        }
        samples.push_back(last.sample_since(before, Latency::of(recent)));
        earlier.absorb(recent);
    }

    /// Oldest first.
    pub fn samples(&self) -> Vec<Sample> {
        self.history.lock().samples.iter().cloned().collect()
    }

    /// Why the router should get no traffic, if it should not.
    pub fn unhealthy_reason(&self) -> Option<&'static str> {
        let routing = self.watched.table.routing.current();
        match routing.numbering {
            None => Some("there is no table yet"),
            Some(_) if routing.is_draining => Some("the router is stopping"),
            Some(_) if routing.is_lagging => Some("the table is behind the fleet's"),
            Some(_) => (!self.do_all_respond()).then_some("a worker makes no progress"),
        }
    }

    fn do_all_respond(&self) -> bool {
        let before: Vec<u64> = self.handles.iter().map(|worker| worker.alerts_handled()).collect();
        self.handles.iter().for_each(|worker| worker.alert());
        let deadline = Instant::now() + RESPOND_WITHIN;
        while self.handles.iter().zip(&before).any(|(worker, &before)| worker.alerts_handled() == before) {
            if Instant::now() > deadline {
                return false;
            }
            std::thread::sleep(Duration::from_micros(200));
        }
        true
    }

    /// Collects the workers' latencies, and returns the history with all latencies since the router started.
    pub(super) fn up_to_date(&self) -> (MutexGuard<'_, History>, Latencies) {
        let mut history = self.history.lock();
        let [earlier, recent] = &mut history.latencies;
        self.handles.iter().for_each(|worker| worker.collect_latencies(recent));
        let mut all = earlier.clone();
        all.absorb(&mut recent.clone());
        (history, all)
    }

    pub(super) fn read(&self) -> Reading {
        self.watched.read(&self.workers(), &self.streams)
    }
}
