//! The changes that a table holds for later: rows that start, and rows that end.

use std::collections::BinaryHeap;

use super::timeline::settled;
use crate::snapshot::{Entry, Pattern, Record, Records, Table, Timestamp};

/// The start of the year 9999, in which files put an end that never comes.
const NEVER: Timestamp = 253_370_764_800;

#[derive(Clone, Copy, Debug)]
pub struct ScheduledChange<'a> {
    pub time: Timestamp,
    pub pattern: Pattern,
    /// A row that starts, a scheduled delete, or a row that ends.
    pub record: Record<'a>,
    /// It is the row's `valid_until` that comes.
    pub is_expiry: bool,
}

/// It remembers where in the last base the soonest changes are, so that a delta costs only its overlay.
#[derive(Debug)]
pub struct Schedule {
    most_remembered: usize,
    base: Option<u64>,
    /// The base's soonest changes, in order.
    soonest: Vec<(Timestamp, Pattern)>,
}

impl Schedule {
    pub fn remembering(most_remembered: usize) -> Self {
        Self { most_remembered, base: None, soonest: Vec::new() }
    }

    /// Soonest first. It is whole for at least half as many changes as are remembered, less the overlay's.
    pub fn changes<'a>(
        &mut self,
        table: &'a Table,
        now: Timestamp,
    ) -> impl Iterator<Item = ScheduledChange<'a>> + use<'a> {
        let passed = self.soonest.partition_point(|(time, _)| *time <= now);
        if self.base != Some(table.base.id())
            || self.soonest.len() == self.most_remembered && passed > self.most_remembered / 2
        {
            let mut soonest = BinaryHeap::new();
            // Equal cells are stored once, so there are far fewer of them than of entries.
            if table.base.cells().any(|cell| times_in(cell, now).next().is_some()) {
                for place in places(table.base.entries(), now) {
                    soonest.push(place);
                    (soonest.len() > self.most_remembered).then(|| soonest.pop());
                }
            }
            (self.base, self.soonest) = (Some(table.base.id()), soonest.into_sorted_vec());
        }
        let mut all: Vec<_> =
            self.soonest.iter().copied().chain(places(table.overlay_entries(), now)).collect();
        all.sort_unstable();
        all.dedup();
        all.into_iter().flat_map(move |(time, pattern)| {
            changes_in(pattern, table.cell(pattern), now)
                .into_iter()
                .filter(move |change| change.time == time)
        })
    }
}

fn places<'a>(
    entries: impl Iterator<Item = Entry<'a>>,
    now: Timestamp,
) -> impl Iterator<Item = (Timestamp, Pattern)> {
    entries.flat_map(move |(pattern, cell)| times_in(cell, now).map(move |time| (time, pattern)))
}

fn times_in(cell: &[u8], now: Timestamp) -> impl Iterator<Item = Timestamp> {
    let times = Records(cell)
        .filter(|record| !record.is_past())
        .flat_map(|record| [record.valid_from, record.valid_until]);
    times.filter(move |&time| time > now && time < NEVER)
}

fn changes_in(pattern: Pattern, cell: &[u8], now: Timestamp) -> Vec<ScheduledChange<'_>> {
    let (records, mut changes) = (settled(cell, now), Vec::new());
    for (at, &record) in records.iter().enumerate() {
        if record.valid_from > now {
            changes.push(ScheduledChange { time: record.valid_from, pattern, record, is_expiry: false });
        }
        let next = records.get(at + 1).filter(|next| next.scope() == record.scope());
        if record.valid_until < next.map_or(NEVER, |next| next.valid_from) {
            changes.push(ScheduledChange { time: record.valid_until, pattern, record, is_expiry: true });
        }
    }
    changes
}
