//! Holds a router's workers for all who watch them, and keeps the last minutes' rates and latencies.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use super::reading::Reading;
use super::{Latency, Sample};
use crate::config::HttpListener;
use crate::control::keeper::Keeper;
use crate::control::lock;
use crate::io::{Latencies, StreamThreads, WorkerHandle, Workers};

const SAMPLES_KEPT: usize = 300;
/// A worker that takes longer to look up from its batch counts as stuck.
const RESPOND_WITHIN: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub struct Monitor {
    pub keeper: Arc<Keeper>,
    pub started: jiff::Timestamp,
    pub handles: Vec<Arc<WorkerHandle>>,
    pub streams: StreamThreads,
    pub http: Vec<HttpListener>,
    workers: Mutex<Workers>,
    /// Taken before `workers`.
    past: Mutex<Past>,
}

#[derive(Debug)]
pub(super) struct Past {
    /// The two readings that the last sample lies between.
    pub readings: [Reading; 2],
    pub samples: VecDeque<Sample>,
    /// Up to the last sample, and since.
    latencies: [Latencies; 2],
}

impl Monitor {
    pub fn new(
        keeper: Arc<Keeper>,
        workers: Workers,
        streams: StreamThreads,
        http: Vec<HttpListener>,
    ) -> Self {
        let first = Reading::take(&keeper, &workers, &streams);
        let past = Past {
            readings: [first.clone(), first],
            samples: VecDeque::new(),
            latencies: Default::default(),
        };
        Self {
            keeper,
            started: jiff::Timestamp::now(),
            handles: workers.handles.clone(),
            streams,
            http,
            workers: Mutex::new(workers),
            past: Mutex::new(past),
        }
    }

    pub fn workers(&self) -> MutexGuard<'_, Workers> {
        lock(&self.workers)
    }

    /// To be called once a second.
    pub fn sample(&self) {
        let mut past = lock(&self.past);
        let Past { readings: [before, last], samples, latencies: [earlier, recent] } = &mut *past;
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
        lock(&self.past).samples.iter().cloned().collect()
    }

    /// Why the router should get no traffic, if it should not.
    pub fn ailment(&self) -> Option<&'static str> {
        let routing = self.keeper.live.routing();
        match routing.numbering {
            None => Some("there is no table yet"),
            Some(_) if routing.is_draining => Some("the router is stopping"),
            Some(_) => (!self.do_all_respond()).then_some("a worker makes no progress"),
        }
    }

    fn do_all_respond(&self) -> bool {
        let before: Vec<u64> = self.handles.iter().map(|worker| worker.alerts_heeded()).collect();
        self.handles.iter().for_each(|worker| worker.alert());
        let deadline = Instant::now() + RESPOND_WITHIN;
        while self.handles.iter().zip(&before).any(|(worker, &before)| worker.alerts_heeded() == before) {
            if Instant::now() > deadline {
                return false;
            }
            std::thread::sleep(Duration::from_micros(200));
        }
        true
    }

    /// With the latencies since the router started.
    pub(super) fn up_to_date(&self) -> (MutexGuard<'_, Past>, Latencies) {
        let mut past = lock(&self.past);
        let [earlier, recent] = &mut past.latencies;
        self.handles.iter().for_each(|worker| worker.collect_latencies(recent));
        let mut all = earlier.clone();
        all.absorb(&mut recent.clone());
        (past, all)
    }

    pub(super) fn read(&self) -> Reading {
        Reading::take(&self.keeper, &self.workers(), &self.streams)
    }
}
