//! Where a fleet's table comes from. Its history is a chain of runs: one begins whenever a whole table is published
//! into an empty log, or by force. Each node keeps the chain, so it outlives the log, and tells a node whether
//! another table has all of its own changes. Generation numbers cannot tell that.

use serde::{Deserialize, Serialize};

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
    /// The id of its entry.
    pub entry: Option<u64>,
    pub generation: u64,
    pub time: jiff::Timestamp,
    pub rows: u64,
    /// The log has lost its latest changes, and gone on in the same run without them.
    pub is_forked: bool,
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
    /// Its lineage. An earlier release records none, and has then followed those of `theirs` that began in its time.
    pub fn lineage_beside(&self, theirs: &Lineage) -> Option<Lineage> {
        let was_followed =
            |run: &Run| Some(run.id) == self.entry || run.time.as_second() <= self.time.as_second();
        let followed = theirs.0.iter().rposition(was_followed).map_or(0, |last| last + 1);
        let ours = self.lineage.as_ref()?;
        Some(if ours.is_empty() { Lineage(theirs.0[..followed].to_vec()) } else { ours.clone() })
    }

    pub fn dwarfs(&self, rows: u64) -> bool {
        self.rows > rows.saturating_mul(2)
    }

    /// For a table with this lineage and this many rows. Within one run, it is the log that says which is later.
    pub fn succession(&self, theirs: &Lineage, rows: u64) -> Succession {
        // A force covers only what there was then, unless our own date cannot be right.
        let is_misdated = self.time > jiff::Timestamp::now();
        let covers_us = |run: &Run| run.time >= self.time || is_misdated;
        let ours = self.lineage_beside(theirs);
        let continues = ours.as_ref().map_or(!self.dwarfs(rows), |ours| {
            !self.is_forked
                && (ours.latest_run() == theirs.latest_run() || theirs.leaves(ours) >= Some(self.generation))
        });
        if continues {
            return Succession::Continues;
        }
        let is_new = |run: &&Run| ours.as_ref().is_none_or(|ours| !ours.0.contains(run));
        let is_forced = theirs.0.iter().filter(is_new).any(|run| run.forced && covers_us(run));
        if is_forced { Succession::Forced } else { Succession::WouldLose }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(second: i64) -> jiff::Timestamp {
        jiff::Timestamp::from_second(second).unwrap()
    }

    #[test]
    fn a_table_is_taken_only_if_it_has_our_changes_or_was_forced_after_them() {
        use Succession::*;
        let run = |id, follows, forced| Run { id, follows, time: at(100 * id as i64), forced };
        let first = run(1, 0, true);
        let ours = Holding {
            lineage: Some(Lineage(vec![first])),
            generation: 7,
            time: at(250),
            rows: 9,
            ..Holding::default()
        };
        let upgraded = Holding { lineage: Some(Lineage::default()), ..ours.clone() };
        let forked = Holding { is_forked: true, ..ours.clone() };
        for (runs, expected, if_forked) in [
            (vec![first], Continues, WouldLose),
            (vec![first, run(3, 7, false)], Continues, WouldLose),
            (vec![first, run(3, 6, false), run(4, 20, false)], WouldLose, WouldLose),
            (vec![first, run(3, 6, false), run(4, 20, true)], Forced, Forced),
            (vec![run(3, 0, false)], WouldLose, WouldLose),
            (vec![run(3, 0, true)], Forced, Forced),
        ] {
            let theirs = Lineage(runs);
            let found = [&ours, &upgraded, &forked].map(|holding| holding.succession(&theirs, 9));
            assert_eq!(found, [expected, expected, if_forked], "{theirs:?}");
        }
        assert_eq!(ours.succession(&Lineage(vec![first, run(2, 6, true)]), 9), WouldLose);
    }
}
