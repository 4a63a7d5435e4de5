//! Keeps, in each cell, where its numbers were served before their recent changes. The store does not know which
//! network is ours, so it keeps that for every change, and the router asks whether we were the one.

use std::cmp::Reverse;

use super::timeline::{is_dated, settled};
use super::{DATE_HORIZON_SECONDS, MAX_PAST_PER_PATTERN};
use crate::snapshot::{ListName, Record, Timestamp, VersionKind, versions};

pub(super) type Scope<'a> = (&'a [u8], &'a [u8]);

/// Which changes are remembered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Memory {
    /// For a first table, whose rows are no changes.
    Nothing,
    /// For a list: only where a row names a network, so that bare numbers and routes stay small.
    Ports,
    Everything,
}

impl Memory {
    pub fn of(list: Option<&ListName>, exists: bool) -> Self {
        match (list, exists) {
            (Some(_), _) => Self::Ports,
            (None, true) => Self::Everything,
            (None, false) => Self::Nothing,
        }
    }

    /// `records` are those of one cell, before and after a change.
    #[inline]
    pub fn keeps<'a>(self, mut records: impl Iterator<Item = Record<'a>>) -> bool {
        self == Self::Everything || self == Self::Ports && records.any(|record| record.names_a_network())
    }
}

/// The past records of one cell, in no order.
pub(super) struct Past<'a> {
    records: Vec<Record<'a>>,
    now: Timestamp,
}

impl<'a> Past<'a> {
    /// What a cell remembers, and its rows that time has ended since it was written.
    pub fn of(cell: &'a [u8], now: Timestamp) -> Self {
        let mut past = Self { records: Vec::new(), now };
        past.add_cell(cell);
        past
    }

    fn add_cell(&mut self, cell: &'a [u8]) {
        for version in versions(cell).filter(|version| version.kind != VersionKind::Unknown) {
            self.add(version.record.scope(), version.row(), version.until);
        }
    }

    /// Notes that a key had `row`, or none, until then.
    pub fn add(&mut self, scope: Scope<'a>, row: Option<&Record<'a>>, until: Timestamp) {
        if (self.now.saturating_sub(DATE_HORIZON_SECONDS)..=self.now).contains(&until) {
            self.records.push(Record::past(scope, row, until));
        }
    }

    /// Notes each key whose row in force differs between two sets of settled records.
    pub fn add_changes(
        &mut self,
        before: &[Record<'a>],
        after: &mut [Record<'a>],
        changed_at: impl Fn(Scope<'a>) -> Timestamp,
    ) {
        for scope in scopes_of(before, after) {
            let old = in_force(before, scope, self.now).map(|at| &before[at]);
            let new = in_force(after, scope, self.now).map(|at| &mut after[at]);
            let is_same_place = Record::past(scope, old, 0) == Record::past(scope, new.as_deref(), 0);
            match (old, new) {
                (None, None) => {}
                // The time of a port that has no past must outlive a build too.
                (Some(old), Some(new)) if is_same_place && new.ported_at() <= old.ported_at() => {
                    new.applied_at = new.applied_at.max(old.applied_at);
                }
                _ => self.add(scope, old, changed_at(scope)),
            }
        }
    }

    /// Writes the cell that has this past and these settled records.
    pub fn encode_with(mut self, records: &[Record<'a>], cell: &mut Vec<u8>) {
        // Only the latest stay at each place matters, so a number that flaps costs no more than one that moved once.
        let place = |past: &Record<'a>| (past.scope(), past.had_no_row, past.rn, past.cic, past.hosted);
        self.records.sort_by_key(|past| (place(past), Reverse(past.valid_until)));
        self.records.dedup_by_key(|past| place(past));
        self.records.sort_by_key(|past| Reverse(past.valid_until));
        self.records.truncate(MAX_PAST_PER_PATTERN);
        self.records.reverse();
        // When a key's first row comes due, it must be known that there was none before it.
        for first in records.chunk_by(|a, b| a.scope() == b.scope()).map(|of_key| &of_key[0]) {
            if first.valid_from > self.now {
                self.records.push(Record::past(first.scope(), None, first.valid_from));
            }
        }
        self.records.extend_from_slice(records);
        self.records.sort_by_key(Record::scope);
        super::timeline::encode(&self.records, cell);
    }
}

/// The position, among settled records, of a key's row in force.
pub(super) fn in_force(records: &[Record], scope: Scope, now: Timestamp) -> Option<usize> {
    let at = records.partition_point(|record| record.scope() < scope);
    records.get(at).is_some_and(|record| record.scope() == scope && record.valid_from <= now).then_some(at)
}

/// A cell as it would be written now: settled, and with only the past that is still kept.
pub(super) fn aged<'a>(cell: &'a [u8], now: Timestamp, scratch: &'a mut Vec<u8>) -> &'a [u8] {
    if !is_dated(cell) {
        return cell;
    }
    Past::of(cell, now).encode_with(&settled(cell, now), scratch);
    scratch
}

/// Whether two cells give the same answers from now on, about the past too.
pub(super) fn are_alike(one: &[u8], other: &[u8], now: Timestamp) -> bool {
    one == other || aged(one, now, &mut Vec::new()) == aged(other, now, &mut Vec::new())
}

/// Writes the cell that a rollback brings back, with the one that it displaces as part of its past.
pub(super) fn restore(current: &[u8], restored: &[u8], now: Timestamp, cell: &mut Vec<u8>) {
    let (mut past, mut records) = (Past::of(current, now), settled(restored, now));
    past.add_cell(restored);
    past.add_changes(&settled(current, now), &mut records, |_| now);
    past.encode_with(&records, cell);
}

/// Each tenant and caller that either has a row for, in order.
#[inline]
pub(super) fn scopes_of<'a>(some: &[Record<'a>], others: &[Record<'a>]) -> Vec<Scope<'a>> {
    let mut scopes: Vec<_> = some.iter().chain(others).map(Record::scope).collect();
    scopes.sort_unstable();
    scopes.dedup();
    scopes
}
