//! What the nodes would lose by a whole table, going by their own reports.

use std::fmt;
use std::time::Duration;

use serde::Serialize;

use super::entry::Entry;
use super::log::Log;
use super::{LastReport, Report};
use crate::store::{Counts, Holding, Lineage, Succession};

/// After NATS has lost its data, every node that is running has reported again within this.
const ALL_REPORT_WITHIN: Duration = Duration::from_secs(3);
const NAMED: usize = 5;

/// A table that has something which the new one lacks.
#[derive(Clone, Debug, Serialize)]
pub struct Loss {
    /// `None` for the table in the log.
    pub node: Option<String>,
    pub generation: u64,
    /// `None` if the node's release does not report them.
    pub rows: Option<u64>,
    /// The changes that it has and the publisher never had, if the two have a past in common.
    pub changes: Option<u64>,
}

/// The table that is about to be published.
pub(super) struct Candidate<'a> {
    /// With no force in the run that it may begin.
    pub lineage: &'a Lineage,
    /// The publisher's own generation, if that came from the fleet; otherwise 0.
    pub follows: u64,
    pub rows: u64,
    /// The publisher does not come from the end of this log.
    pub begins_again: bool,
}

impl Candidate<'_> {
    /// The greatest first.
    pub fn losses(&self, log: &Log, head: Option<&Entry>) -> anyhow::Result<Vec<Loss>> {
        if log.last == 0 {
            std::thread::sleep(ALL_REPORT_WITHIN.saturating_sub(log.connection.age_of_roster()?));
        }
        // A node that is away keeps its table by itself, and must not hold up the daily file.
        let is_asked = |node: &LastReport| self.begins_again || !node.is_silent();
        let nodes = log.connection.nodes()?.into_iter().filter(is_asked);
        let mut losses: Vec<Loss> = nodes.filter_map(|node| self.loss_of_node(node.report)).collect();
        losses.extend(head.filter(|_| self.begins_again).and_then(|head| {
            let (lineage, event) = (Some(head.lineage.clone().unwrap_or_default()), &head.heading.event);
            self.loss_of(
                None,
                &Holding {
                    lineage,
                    generation: event.generation,
                    time: event.time,
                    rows: event.rows,
                    entry: Some(head.id),
                    is_forked: false,
                },
            )
        }));
        losses.sort_by_key(|loss| std::cmp::Reverse((loss.changes, loss.rows, loss.node.is_some())));
        Ok(losses)
    }

    fn loss_of_node(&self, Report { node, holds, generation, position, .. }: Report) -> Option<Loss> {
        let Some(holding) = holds else {
            let generation = generation.filter(|&own| position.is_some() && own > self.follows)?;
            return Some(Loss {
                node: Some(node),
                generation,
                rows: None,
                changes: Some(generation - self.follows),
            });
        };
        self.loss_of(Some(node), &holding)
    }

    fn loss_of(&self, node: Option<String>, holding: &Holding) -> Option<Loss> {
        let common = holding.lineage_beside(self.lineage).filter(|_| !holding.is_forked).and_then(|theirs| {
            let is_our_run = theirs.latest_run() == self.lineage.latest_run();
            if is_our_run { Some(self.follows) } else { self.lineage.leaves(&theirs) }
        });
        let changes = common.map(|common| holding.generation.saturating_sub(common));
        let loses = match holding.succession(self.lineage, self.rows) {
            // An earlier force has settled it.
            Succession::Forced => false,
            Succession::WouldLose => true,
            Succession::Continues => changes > Some(0) || self.begins_again && holding.dwarfs(self.rows),
        };
        loses.then_some(Loss { node, generation: holding.generation, rows: Some(holding.rows), changes })
    }
}

/// The least that a table of `rows` must do to the largest of them. Their content is not at hand to compare with.
pub(super) fn least_counts(losses: &[Loss], rows: u64) -> Option<Counts> {
    let before = losses.iter().filter_map(|loss| loss.rows).max()?;
    Some(Counts {
        added: rows.saturating_sub(before),
        removed: before.saturating_sub(rows),
        ..Counts::default()
    })
}

pub fn describe_losses(losses: &[Loss]) -> String {
    let named: Vec<String> = losses.iter().take(NAMED).map(Loss::to_string).collect();
    let more = losses.len().saturating_sub(NAMED);
    named.join("; ") + &if more > 0 { format!("; and {more} more") } else { String::new() }
}

impl fmt::Display for Loss {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let holder = self.node.as_ref().map_or("the log".to_owned(), |node| format!("node {node:?}"));
        write!(formatter, "generation {} of {holder}", self.generation)?;
        self.rows.iter().try_for_each(|rows| write!(formatter, ", with {rows} rows"))?;
        let mut later = self.changes.iter().filter(|&&changes| changes > 0);
        later.try_for_each(|changes| write!(formatter, ", {changes} change(s) further on"))
    }
}
