//! Every counter at one moment, and the rates between two such moments.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use serde::{Deserialize, Serialize};

use crate::engine::{Counter, CounterGroup, Counters, MAX_COUNTER_SLOTS, Verdict};
use crate::io::{Latencies, Listener, StreamThreads, Workers};
use crate::route::{Peer, Policy, Rule};

/// Gives each peer's name and each rule's a slot in the workers' counters, which it keeps over reloads.
#[derive(Debug, Default)]
pub struct CounterSlots {
    peers: HashMap<String, u16>,
    rules: HashMap<String, u16>,
}

impl CounterSlots {
    pub fn assign(&mut self, policy: &Policy) {
        policy
            .peers
            .iter()
            .for_each(|peer| peer.counter_slot.store(slot_for(&peer.name, &mut self.peers), Relaxed));
        policy
            .rules
            .iter()
            .for_each(|rule| rule.counter_slot.store(slot_for(&rule.name, &mut self.rules), Relaxed));
    }
}

/// 0 once there are no more.
fn slot_for(name: &str, slots: &mut HashMap<String, u16>) -> u16 {
    let next = slots.len() + 1;
    if next <= MAX_COUNTER_SLOTS {
        slots.entry(name.to_owned()).or_insert(next as u16);
    }
    slots.get(name).copied().unwrap_or(0)
}

#[derive(Clone, Debug)]
pub struct Counts([u64; Counter::ALL.len()]);

impl Counts {
    pub fn get(&self, counter: Counter) -> u64 {
        self.0[counter as usize]
    }

    pub fn packets(&self) -> u64 {
        self.sum(|counter| counter.group() == CounterGroup::Outcomes)
    }

    fn sum(&self, is_wanted: impl Fn(Counter) -> bool) -> u64 {
        Counter::ALL.iter().filter(|counter| is_wanted(counter.0)).map(|counter| self.get(counter.0)).sum()
    }
}

#[derive(Clone, Debug)]
pub struct Reading {
    pub at: Instant,
    pub workers: Vec<Counts>,
    pub totals: Counts,
    /// Each with its served and its refused requests.
    pub peers: Vec<(String, [u64; 2])>,
    pub rules: Vec<RuleCount>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RuleCount {
    pub name: String,
    pub action: String,
    pub matches: u64,
}

/// About a second of a router's life. Rates are for a second.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Sample {
    pub time: jiff::Timestamp,
    pub served: f64,
    pub refused: f64,
    pub dropped: f64,
    /// Messages sent in answer to a packet.
    pub answers: f64,
    /// Those that occurred.
    pub outcomes: BTreeMap<String, f64>,
    pub latency_us: Latency,
}

/// Percentiles, in microseconds.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Latency {
    pub count: u64,
    pub p50: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

impl Latency {
    pub(super) fn of(latencies: &Latencies) -> Self {
        let [p50, p99, p999, max] =
            [0.5, 0.99, 0.999, 1.0].map(|quantile| latencies.microseconds_at(quantile));
        Self { count: latencies.count(), p50, p99, p999, max }
    }
}

/// The threads and sockets that have counted something.
pub struct CounterSources<'a> {
    pub workers: &'a Workers,
    pub streams: &'a StreamThreads,
    pub listeners: &'a [Listener],
    /// Of the threads that belong to no worker.
    pub background: &'a [Arc<Counters>],
}

impl Reading {
    pub fn take(sources: &CounterSources, policy: &Policy) -> Self {
        let CounterSources { workers, streams, .. } = sources;
        let each: Vec<Counts> = (0..workers.handles.len()).map(|index| of_worker(index, sources)).collect();
        let totals = Counts(std::array::from_fn(|at| {
            let values = each.iter().map(|counts| counts.0[at]);
            if at == Counter::ShedPercent as usize { values.max().unwrap_or(0) } else { values.sum() }
        }));
        let engines = || workers.handles.iter().map(|handle| &handle.counters).chain(&streams.counters);
        let of_peer = |peer: &Peer| {
            let count = |verdict| engines().map(|counters| counters.get_for_peer(peer, verdict)).sum();
            (peer.name.clone(), [Verdict::Served, Verdict::Refused].map(count))
        };
        let of_rule = |rule: &Rule| RuleCount {
            name: rule.name.clone(),
            action: rule.action.name(),
            matches: engines().map(|counters| counters.get_for_rule(rule)).sum(),
        };
        let rules = policy.rules.iter().filter(|rule| rule.slot() != 0).map(of_rule).collect();
        let peers = policy.peers.iter().filter(|peer| peer.slot() != 0).map(of_peer).collect();
        Self { at: Instant::now(), workers: each, totals, peers, rules }
    }

    /// To a tenth.
    pub fn rate_since(&self, earlier: &Self, now: u64, then: u64) -> f64 {
        let seconds = self.at.duration_since(earlier.at).as_secs_f64().max(0.001);
        (10.0 * now.saturating_sub(then) as f64 / seconds).round() / 10.0
    }

    pub fn sample_since(&self, earlier: &Self, latency_us: Latency) -> Sample {
        let rate = |is_wanted: &dyn Fn(Counter) -> bool| {
            self.rate_since(earlier, self.totals.sum(is_wanted), earlier.totals.sum(is_wanted))
        };
        let outcomes = Counter::ALL.iter().filter(|(counter, group, _)| {
            *group == CounterGroup::Outcomes && self.totals.get(*counter) > earlier.totals.get(*counter)
        });
        Sample {
            time: jiff::Timestamp::now(),
            served: rate(&|counter| counter.verdict() == Some(Verdict::Served)),
            refused: rate(&|counter| counter.verdict() == Some(Verdict::Refused)),
            dropped: rate(&|counter| counter.group() == CounterGroup::Drops),
            answers: self.rate_since(earlier, latency_us.count, 0),
            outcomes: outcomes
                .map(|&(own, _, name)| (name.to_owned(), rate(&|counter| counter == own)))
                .collect(),
            latency_us,
        }
    }
}

/// With the counts of the stream thread beside it. What belongs to no worker is counted with the first.
fn of_worker(index: usize, sources: &CounterSources) -> Counts {
    let CounterSources { workers, streams, listeners, background } = sources;
    let own: Vec<&Counters> = (background.iter().map(Arc::as_ref).filter(|_| index == 0))
        .chain([&*workers.handles[index].counters])
        .chain(streams.counters.get(index).map(|beside| &**beside))
        .collect();
    let mut counts =
        Counts(std::array::from_fn(|at| own.iter().map(|counters| counters.get(Counter::ALL[at].0)).sum()));

    // These never reach the worker.
    let (frames_lost, acks_dropped) = workers.xdp.as_ref().map_or((0, 0), |xdp| xdp.drops_and_acks(index));
    counts.0[Counter::Ack as usize] +=
        acks_dropped + listeners.iter().filter(|_| index == 0).map(Listener::acks_dropped).sum::<u64>();
    counts.0[Counter::KernelDrop as usize] =
        frames_lost + listeners.iter().map(|listener| listener.kernel_drops(index)).sum::<u64>();
    counts
}
