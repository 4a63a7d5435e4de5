//! Where a fleet's table comes from. Its history is a chain of runs: one begins whenever a whole table is published
//! into an empty log, or by force. Each node keeps the chain, so it outlives the log, and tells a node whether
//! another table has all of its own changes. Generation numbers and clocks cannot tell that.

use serde::{Deserialize, Serialize};

use super::Manifest;

/// The oldest are forgotten.
const MAX_RUNS: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    /// That of its first entry.
    pub id: u64,
    /// The last generation of the run before it that its publisher had; 0 for none.
    pub follows: u64,
    pub time: jiff::Timestamp,
    pub forced: bool,
}

/// Oldest first. It is empty for a fleet that an earlier release began.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lineage(Vec<Run>);

/// What a node holds, as far as it decides whether another table may replace it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holding {
    /// `None` for a table that came from no fleet.
    pub lineage: Option<Lineage>,
    pub generation: u64,
    pub time: jiff::Timestamp,
    pub rows: u64,
}

/// What it would mean for a node to take another table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Succession {
    Continues,
    /// It loses something, as someone has decided that it shall.
    Forced,
    WouldLose,
}

impl Lineage {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn latest_run(&self) -> Option<u64> {
        self.0.last().map(|run| run.id)
    }

    pub fn then(mut self, run: Run) -> Self {
        self.0.push(run);
        self.0.drain(..self.0.len().saturating_sub(MAX_RUNS));
        self
    }

    /// The last generation of `other`'s latest run that this has too, if it has gone on to a further run.
    pub fn leaves(&self, other: &Self) -> Option<u64> {
        let at =
            other.latest_run().map_or(Some(0), |id| Some(self.0.iter().position(|run| run.id == id)? + 1));
        Some(self.0.get(at?)?.follows)
    }
}

impl Holding {
    pub fn of(manifest: &Manifest) -> Self {
        let (generation, time, rows) = (manifest.event.generation, manifest.event.time, manifest.census.rows);
        Self { lineage: manifest.position.map(|_| manifest.lineage.clone()), generation, time, rows }
    }

    pub fn dwarfs(&self, rows: u64) -> bool {
        self.rows > rows.saturating_mul(2)
    }

    /// For a table with this lineage and this many rows. Within one run, it is the log that says which is later.
    pub fn succession(&self, theirs: &Lineage, rows: u64) -> Succession {
        // A force covers only what there was then, unless our own date cannot be right.
        let is_misdated = self.time > jiff::Timestamp::now();
        let covers_us = |run: &Run| run.time >= self.time || is_misdated;
        let is_forced = match &self.lineage {
            None if !self.dwarfs(rows) => return Succession::Continues,
            None => theirs.0.iter().any(|run| run.forced && covers_us(run)),
            Some(ours) => {
                let left_at = theirs.leaves(ours);
                if ours.latest_run() == theirs.latest_run() || left_at >= Some(self.generation) {
                    return Succession::Continues;
                }
                let mut new = theirs.0.iter().filter(|run| !ours.0.contains(run));
                new.any(|run| run.forced && (left_at.is_some() || covers_us(run)))
            }
        };
        if is_forced { Succession::Forced } else { Succession::WouldLose }
    }
}
