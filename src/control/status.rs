//! What `portway status` reports. Counts and latencies are since the router started.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::keeper::{Alarm, Keeper};
use crate::engine::{Addresses, Counter, CounterGroup, Endpoint, Protocol};
use crate::io::{InterfaceStatus, IoMode, Latencies, Listener, StreamThreads, Workers, Xdp};
use crate::remote::SourceStatus;

/// Counts by group, then by name.
pub type Tally = BTreeMap<String, BTreeMap<String, u64>>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    pub pid: u32,
    pub started: jiff::Timestamp,
    pub io: IoMode,
    pub listen: Vec<String>,
    /// Those that AF_XDP serves.
    #[serde(default)]
    pub interfaces: Vec<InterfaceStatus>,
    /// `None` until there is a table.
    pub generation: Option<u64>,
    pub generation_time: Option<jiff::Timestamp>,
    pub rows: u64,
    /// The numbers, prefixes and ranges that wait to be merged.
    pub overlay_entries: u64,
    pub alarms: BTreeMap<Alarm, String>,
    pub open_connections: usize,
    pub next_hops: Vec<HopStatus>,
    #[serde(default)]
    pub dip_sources: Vec<SourceStatus>,
    #[serde(default)]
    pub dips_cached: usize,
    #[serde(flatten)]
    pub totals: Tally,
    pub latency_us: Latency,
    pub workers: Vec<WorkerStatus>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WorkerStatus {
    pub core: usize,
    #[serde(flatten)]
    pub counts: Tally,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HopStatus {
    pub peer: String,
    pub address: String,
    pub in_service: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Latency {
    pub count: u64,
    pub p50: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

impl Status {
    pub(super) fn gather(
        keeper: &Keeper,
        started: jiff::Timestamp,
        workers: &Workers,
        streams: &StreamThreads,
        latencies: &Latencies,
    ) -> Self {
        let per_worker: Vec<WorkerStatus> =
            (0..workers.handles.len()).map(|index| worker_status(index, keeper, workers, streams)).collect();
        let mut totals = Tally::new();
        for (group, counts) in per_worker.iter().flat_map(|worker| &worker.counts) {
            for (name, count) in counts {
                let total = totals.entry(group.clone()).or_default().entry(name.clone()).or_default();
                *total = if name == Counter::ShedPercent.name() { *count.max(total) } else { *total + count };
            }
        }
        let (state, now) = (keeper.state(), crate::io::now());
        let next_hops = state.hops.iter().map(|hop| HopStatus {
            peer: state.config.policy.peers.get(hop.peer).map(|peer| peer.name.clone()).unwrap_or_default(),
            address: format!("{}:{}", hop.flow.transport.name(), hop.flow.remote),
            in_service: hop.health.is_in_service(now.ticks_ms),
        });
        let generation = state.generation.as_ref();
        let [p50, p99, p999, max] =
            [0.5, 0.99, 0.999, 1.0].map(|quantile| latencies.microseconds_at(quantile));
        Self {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            pid: std::process::id(),
            started,
            io: workers.mode,
            listen: listen_list(&keeper.addresses),
            interfaces: workers.xdp.iter().flat_map(Xdp::interfaces).collect(),
            generation: generation.map(|live| live.number()),
            generation_time: generation.map(|live| live.manifest.event.time),
            rows: generation.map_or(0, |live| live.manifest.census.rows),
            overlay_entries: generation.map_or(0, |live| live.table.overlay_patterns()),
            alarms: state.alarms.clone(),
            open_connections: streams.links.count(),
            next_hops: next_hops.collect(),
            dip_sources: keeper.dipper.status(),
            dips_cached: keeper.memory.answers_kept(),
            totals,
            latency_us: Latency { count: latencies.count(), p50, p99, p999, max },
            workers: per_worker,
        }
    }

    /// A line for each group that has counted anything, such as `outcomes: ack 3, redirected 3`.
    pub fn summary(&self) -> Vec<String> {
        let line = |(_, group): &(CounterGroup, &str)| {
            let counted = self.totals.get(*group)?.iter().filter(|(_, count)| **count > 0);
            let counts: Vec<String> = counted.map(|(name, count)| format!("{name} {count}")).collect();
            (!counts.is_empty()).then(|| format!("{group}: {}", counts.join(", ")))
        };
        CounterGroup::ALL.iter().filter_map(line).collect()
    }
}

pub(super) fn listen_list(addresses: &Addresses) -> Vec<String> {
    // An ENUM address is always both UDP and TCP.
    let listed = addresses
        .0
        .iter()
        .filter(|endpoint| endpoint.protocol == Protocol::Sip || !endpoint.transport.is_stream());
    let (sip, others): (Vec<_>, Vec<_>) = listed.partition(|endpoint| endpoint.protocol == Protocol::Sip);
    sip.into_iter().chain(others).map(Endpoint::to_string).collect()
}

/// With the counts of the stream thread beside it. What belongs to no worker is counted with the first.
fn worker_status(index: usize, keeper: &Keeper, workers: &Workers, streams: &StreamThreads) -> WorkerStatus {
    let (handle, listeners) = (&workers.handles[index], &keeper.listeners);
    let (frames_lost, acks_dropped) = workers.xdp.as_ref().map_or((0, 0), |xdp| xdp.drops_and_acks(index));
    let shared = [&*keeper.dipper.counters, &keeper.learner_counters].into_iter().filter(|_| index == 0);
    let own: Vec<_> = shared
        .chain([&*handle.counters])
        .chain(streams.counters.get(index).map(|beside| &**beside))
        .collect();
    let acks_dropped =
        acks_dropped + listeners.iter().filter(|_| index == 0).map(Listener::acks_dropped).sum::<u64>();
    let count = |counter| {
        let before_the_worker = if counter == Counter::Ack { acks_dropped } else { 0 };
        before_the_worker + own.iter().map(|counters| counters.get(counter)).sum::<u64>()
    };
    let mut counts = Tally::new();
    for (group, group_name) in CounterGroup::ALL {
        let members = Counter::ALL.iter().filter(|counter| counter.1 == group);
        let mut named: BTreeMap<_, _> =
            members.map(|&(counter, _, name)| (name.to_owned(), count(counter))).collect();
        if group == CounterGroup::Drops {
            named.insert(
                "kernel".to_owned(),
                frames_lost + listeners.iter().map(|listener| listener.kernel_drops(index)).sum::<u64>(),
            );
        }
        counts.insert(group_name.to_owned(), named);
    }
    WorkerStatus { core: handle.core, counts }
}
