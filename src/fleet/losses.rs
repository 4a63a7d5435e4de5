//! A whole table's place in the fleet's history, and what the nodes would lose by it, going by their own reports.

use std::fmt;
use std::time::Duration;

use anyhow::ensure;
use serde::Serialize;

use super::entry::Entry;
use super::log::Log;
use super::{LastReport, Report, Unreachable};
use crate::store::{
    Counts, Event, EventKind, GenerationHeader, Holding, Lineage, Manifest, Run, Store, Succession,
    refuse_shrinking,
};
use crate::wording::some_of;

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

/// The publishing of a whole table.
pub(super) struct Replacement<'a> {
    pub store: &'a Store,
    pub own: Option<&'a Manifest>,
    /// That of its entry.
    pub id: u64,
    /// The publisher does not come from the end of this log.
    pub begins_again: bool,
    pub force: bool,
}

impl Replacement<'_> {
    /// Numbers the table and extends its lineage, or refuses what it would undo. `None` if the log has moved on.
    pub fn prepare(
        self,
        log: &Log,
        heading: &mut GenerationHeader,
        lineage: &mut Lineage,
    ) -> anyhow::Result<Option<Vec<Loss>>> {
        let Self { store, own, id, begins_again, force } = self;
        let head = unless_unreadable(log.head())?;
        let before =
            own.iter().map(|own| own.event.generation).chain(head.iter().map(Entry::generation)).max();
        put_after(heading, before, own.map(Manifest::identity));
        // The table may have been built while this node had another, or none.
        if let Some(head) = head.as_ref().filter(|_| !force && heading.event.kind == EventKind::Build) {
            refuse_shrinking(&heading.event, head.heading.census.rows)?;
        }
        let followed = own.filter(|own| own.position.is_some() && !store.holding(own).is_forked);
        let follows = followed.map_or(0, |own| own.event.generation);
        let run = Run { id, follows, time: jiff::Timestamp::now(), forced: false };
        let unforced = if begins_again { lineage.clone().then(run) } else { lineage.clone() };
        let candidate = Candidate { lineage: &unforced, follows, rows: heading.census.rows, begins_again };
        let losses = candidate.losses(log, head.as_ref())?;
        // A node is rightly further on if another change has come first.
        if !losses.is_empty() && Log::open(log.connection)?.last != log.last {
            return Ok(None);
        }
        admit_losses(&losses, force, &mut heading.event)?;
        *lineage = if force { lineage.clone().then(Run { forced: true, ..run }) } else { unforced };
        Ok(Some(losses))
    }
}

/// The table that is about to be published.
struct Candidate<'a> {
    /// With no force in the run that it may begin.
    lineage: &'a Lineage,
    /// The publisher's own generation, if that came from the fleet; otherwise 0.
    follows: u64,
    rows: u64,
    begins_again: bool,
}

impl Candidate<'_> {
    /// The greatest first.
    fn losses(&self, log: &Log, head: Option<&Entry>) -> anyhow::Result<Vec<Loss>> {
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
                    rows: head.heading.census.rows,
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
fn least_counts(losses: &[Loss], rows: u64) -> Option<Counts> {
    let before = losses.iter().filter_map(|loss| loss.rows).max()?;
    Some(Counts {
        added: rows.saturating_sub(before),
        removed: before.saturating_sub(rows),
        ..Counts::default()
    })
}

pub fn describe_losses(losses: &[Loss]) -> String {
    some_of(losses.iter().take(NAMED), losses.len() as u64, "; ")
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

/// An entry that cannot be read may be why a publish is forced.
pub(super) fn unless_unreadable(entry: anyhow::Result<Option<Entry>>) -> anyhow::Result<Option<Entry>> {
    entry.or_else(|error| if error.is::<Unreachable>() { Err(error) } else { Ok(None) })
}

/// A directory that an earlier release has kept up has none of its own, and takes that of the log that it follows.
pub(super) fn lineage_of(own: Option<&Manifest>, followed: Option<&Log>) -> anyhow::Result<Lineage> {
    let own = own.map(|own| own.lineage.clone()).unwrap_or_default();
    let Some(log) = followed.filter(|_| own.is_empty()) else { return Ok(own) };
    Ok(unless_unreadable(log.last_whole())?.and_then(|whole| whole.lineage).unwrap_or(own))
}

/// Refuses them, or has the event say what the fleet loses in place of what the publisher does.
fn admit_losses(losses: &[Loss], is_forced: bool, event: &mut Event) -> anyhow::Result<()> {
    if losses.is_empty() {
        return Ok(());
    }
    let lost = describe_losses(losses);
    ensure!(
        is_forced,
        "a table of {} rows from this node would undo {lost}; run `portway fleet publish --current` on the node that is \
         furthest on, or add --force to lose its ports",
        event.rows
    );
    event.counts = least_counts(losses, event.rows).unwrap_or(event.counts);
    event.notes.push(format!("warning: the fleet loses {lost}; each node keeps its table in replaced/"));
    Ok(())
}

/// A whole table does not depend on what it follows, so it is renumbered rather than built again.
fn put_after(heading: &mut GenerationHeader, before: Option<u64>, follows: Option<u64>) {
    let generation = before.map_or(1, |before| before + 1);
    if heading.change == heading.event.generation {
        (heading.change, heading.undo_to) = (generation, before);
    }
    (heading.event.generation, heading.follows) = (generation, follows);
}
