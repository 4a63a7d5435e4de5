//! Collects the ports that peers' 301 responses announce, and applies them as ordinary deltas, which can be rolled back.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_queue::ArrayQueue;

use crate::engine::{Caches, Counter, Counters, LearnedPort};
use crate::import::Input;
use crate::live::{Change, Submitter, now};
use crate::number::{Code, Number};
use crate::report::{Columns, table_file};
use crate::route::Network;
use crate::snapshot::{Pattern, Query, Record, Table};

/// In one delta. Further numbers are learned from their next call.
const MAX_PORTS: usize = 10_000;

/// From the workers to the learner.
#[derive(Clone, Debug)]
pub struct LearnedPorts(Arc<ArrayQueue<Box<LearnedPort>>>);

impl Default for LearnedPorts {
    fn default() -> Self {
        Self(Arc::new(ArrayQueue::new(MAX_PORTS)))
    }
}

impl LearnedPorts {
    /// False if there is no room.
    pub fn add(&self, port: LearnedPort) -> bool {
        self.0.push(Box::new(port)).is_ok()
    }
}

#[derive(Debug)]
pub struct Learner {
    pub queue: LearnedPorts,
    pub counters: Arc<Counters>,
    submitter: Submitter,
    caches: Arc<Caches>,
    waiting: BTreeMap<Number, LearnedPort>,
    last_applied: Option<Instant>,
}

impl Learner {
    pub fn new(submitter: Submitter, caches: Arc<Caches>) -> Self {
        let (queue, counters, waiting) = Default::default();
        Self { queue, counters, submitter, caches, waiting, last_applied: None }
    }

    /// Applies what is waiting, at most once in each `learn_interval`. Every delta is a generation, and frequent
    /// ones would soon push an operator's own changes out of the kept history.
    pub fn step(&mut self) {
        let counters = &self.counters;
        while let Some(port) = self.queue.0.pop() {
            if self.waiting.len() < MAX_PORTS {
                self.waiting.insert(port.number, *port);
            } else {
                counters.add(Counter::NotLearned, 1);
            }
        }
        if self.waiting.is_empty() {
            return;
        }
        let (policy, generation) = (self.submitter.table.routing.policy(), self.submitter.table.generation());
        let since = self.last_applied.map_or(Duration::MAX, |last| last.elapsed());
        let Some(generation) = generation.filter(|_| since >= policy.network.learn_interval) else { return };

        let mut ports: Vec<LearnedPort> = std::mem::take(&mut self.waiting).into_values().collect();
        let announced = ports.len();
        // Turning `learn` off must stop what is on its way too.
        let is_still_wanted = |port: &LearnedPort| {
            policy.peers.iter().any(|peer| peer.is_learned_from && peer.name == port.peer)
        };
        ports.retain(|port| {
            is_still_wanted(port) && changes_the_table(port, &generation.table, &policy.network)
        });
        if !ports.is_empty() {
            self.last_applied = Some(Instant::now());
            if let Err(error) = apply(&self.submitter, &ports, &generation.table) {
                tracing::error!("cannot keep what 301s have taught: {error:#}");
                ports.clear();
            }
        }
        self.caches.forget_learned_redirects();
        counters.add(Counter::Learned, ports.len() as u64);
        counters.add(Counter::NotLearned, (announced - ports.len()) as u64);
    }
}

fn row_now<'a>(port: &LearnedPort, table: &'a Table) -> Record<'a> {
    let found = table.lookup(&Query { number: port.number, now: now(), tenant: &[], caller: None });
    found.best.map(|row| row.record).unwrap_or_default()
}

/// False if the table has this RN already, or if the learned row would hide an operator's bar, translation or `hosted`.
fn changes_the_table(port: &LearnedPort, table: &Table, network: &Network) -> bool {
    let row = row_now(port, table);
    let is_known = match (row.rn_for(&port.number), &port.rn) {
        (Some(old), Some(new)) => {
            let [old, new] = [&old, new].map(|rn| network.scoped_rn(rn, &[], &port.number));
            old.is_same_as(&new)
        }
        (old, new) => old.is_none() && new.is_none(),
    };
    row.target.is_empty() && !row.is_unmarked() && row.hosted != Some(true) && !is_known
}

/// The old carrier and `cic` are about the network that the number has left. Its rate code is the operator's, and stays.
fn apply(submitter: &Submitter, ports: &[LearnedPort], table: &Table) -> anyhow::Result<()> {
    let row_of = |port: &LearnedPort| {
        let (rn, rate_code) =
            (port.rn.as_ref().map_or(&[][..], Code::as_bytes), row_now(port, table).rate_code);
        Columns::of(Pattern::number(&port.number), &Record { rn, rate_code, ..Record::default() })
    };
    let delta = table_file(&ports.iter().map(row_of).collect::<Vec<_>>());
    let peers: BTreeSet<&str> = ports.iter().map(|port| &*port.peer).collect();
    let name = format!("301 from {}", Vec::from_iter(peers).join(", "));
    submitter
        .submit(Change::Delta(Input { name, bytes: &mut delta.as_bytes(), arrival: None }, None), None)?;
    Ok(submitter.table.refresh().map(drop)?)
}
