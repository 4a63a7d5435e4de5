//! Gathers what peers' 301s have taught, and applies it as ordinary deltas, which can be rolled back.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_queue::ArrayQueue;

use super::keeper::Keeper;
use super::submit::Change;
use crate::engine::{Counter, Counters, Lesson};
use crate::import::Input;
use crate::number::Number;
use crate::snapshot::{Query, Record, Table};

/// In one delta. Further numbers are taught again by their next call.
const MAX_LESSONS: usize = 10_000;

/// From the workers to the learner.
#[derive(Clone, Debug)]
pub struct Lessons(Arc<ArrayQueue<Box<Lesson>>>);

impl Default for Lessons {
    fn default() -> Self {
        Self(Arc::new(ArrayQueue::new(MAX_LESSONS)))
    }
}

impl Lessons {
    /// False if there is no room.
    pub fn add(&self, lesson: Lesson) -> bool {
        self.0.push(Box::new(lesson)).is_ok()
    }
}

#[derive(Debug, Default)]
pub struct Learner {
    waiting: BTreeMap<Number, Lesson>,
    last_applied: Option<Instant>,
}

impl Learner {
    /// Each delta is a generation, so they are spaced out, or they would soon push an operator's own out of reach.
    pub fn step(&mut self, keeper: &Keeper, counters: &Counters) {
        while let Some(lesson) = keeper.lessons.0.pop() {
            if self.waiting.len() < MAX_LESSONS {
                self.waiting.insert(lesson.number, *lesson);
            } else {
                counters.add(Counter::LessonDropped, 1);
            }
        }
        if self.waiting.is_empty() {
            return;
        }
        let (policy, generation) = {
            let state = keeper.state();
            (Arc::clone(&state.config.policy), state.generation.clone())
        };
        let since = self.last_applied.map_or(Duration::MAX, |last| last.elapsed());
        let Some(generation) = generation.filter(|_| since >= policy.proxy.learn_interval) else { return };

        let mut lessons: Vec<Lesson> = std::mem::take(&mut self.waiting).into_values().collect();
        let taught = lessons.len();
        // Turning `learn` off must stop what is on its way too.
        let still_teaches =
            |lesson: &Lesson| policy.peers.iter().any(|peer| peer.teaches && peer.name == lesson.peer);
        lessons.retain(|lesson| still_teaches(lesson) && is_news(lesson, &generation.table));
        if !lessons.is_empty() {
            self.last_applied = Some(Instant::now());
            if let Err(error) = apply(keeper, &lessons, &generation.table) {
                tracing::error!("cannot keep what 301s have taught: {error:#}");
                lessons.clear();
            }
        }
        keeper.memory.forget_what_is_learned();
        counters.add(Counter::Learned, lessons.len() as u64);
        counters.add(Counter::LessonDropped, (taught - lessons.len()) as u64);
    }
}

fn row_now<'a>(lesson: &Lesson, table: &'a Table) -> Record<'a> {
    let found = table.lookup(&Query { number: lesson.number, now: super::now(), tenant: &[], caller: None });
    found.best.map(|row| row.record).unwrap_or_default()
}

/// A learned row replaces or hides the row that answers now, which must not be one of the operator's rules.
fn is_news(lesson: &Lesson, table: &Table) -> bool {
    let row = row_now(lesson, table);
    row.target.is_empty()
        && !row.is_unmarked()
        && row.hosted != Some(true)
        && row.rn_for(&lesson.number).as_ref() != Some(&lesson.rn)
}

/// The old carrier and `cic` are about the network that the number has left. Its rate code is the operator's, and stays.
fn apply(keeper: &Keeper, lessons: &[Lesson], table: &Table) -> anyhow::Result<()> {
    let mut delta = csv::Writer::from_writer(b"number,rn,rate_code\n".to_vec());
    for lesson in lessons {
        delta.write_record([
            lesson.number.to_string().as_bytes(),
            lesson.rn.as_bytes(),
            row_now(lesson, table).rate_code,
        ])?;
    }
    let peers: BTreeSet<&str> = lessons.iter().map(|lesson| &*lesson.peer).collect();
    let name = format!("301 from {}", Vec::from_iter(peers).join(", "));
    keeper
        .submit(Change::Delta(Input { name, bytes: &mut &delta.into_inner()?[..], arrival: None }), None)?;
    Ok(keeper.refresh().map(drop)?)
}
