//! How two tables, or two cells, differ, key by key.

use super::Counts;
use super::census::count_keys;
use super::past::scopes_of;
use super::timeline::{bare, is_dated, settled};
use crate::snapshot::{ListName, Pattern, Record, Table, Timestamp, join};

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum KeyChange {
    Added,
    Changed,
    Removed,
}

/// One key's current and scheduled rows, before and after.
#[derive(Debug)]
pub struct Difference<'a> {
    /// Set by a rollback, which may change lists as well as the table.
    pub list: Option<&'a ListName>,
    pub pattern: Pattern,
    pub before: Vec<Record<'a>>,
    pub after: Vec<Record<'a>>,
}

impl Difference<'_> {
    pub fn change(&self) -> KeyChange {
        match (self.before.is_empty(), self.after.is_empty()) {
            (true, _) => KeyChange::Added,
            (_, true) => KeyChange::Removed,
            _ => KeyChange::Changed,
        }
    }
}

impl Counts {
    pub fn count(&mut self, change: KeyChange) {
        *match change {
            KeyChange::Added => &mut self.added,
            KeyChange::Changed => &mut self.changed,
            KeyChange::Removed => &mut self.removed,
        } += 1;
    }

    /// Counts the keys that differ between two cells, and returns how many do.
    pub(super) fn count_cells(
        &mut self,
        pattern: Pattern,
        before: &[u8],
        after: &[u8],
        now: Timestamp,
    ) -> u64 {
        if before.is_empty() && !is_dated(after) {
            let keys = count_keys(after);
            self.added += keys;
            return keys;
        }
        cell_differences(pattern, before, after, now)
            .iter()
            .map(|difference| self.count(difference.change()))
            .count() as u64
    }
}

/// Every key that differs, in order. Tables that share a base cost only their overlays.
pub fn differences<'a>(
    before: &'a Table,
    after: &'a Table,
    now: Timestamp,
) -> impl Iterator<Item = Difference<'a>> {
    cell_pairs(before, after).flat_map(move |(pattern, old, new)| cell_differences(pattern, old, new, now))
}

/// A pattern with its cell in each of two tables.
type CellPair<'a> = (Pattern, &'a [u8], &'a [u8]);

/// Those of every pattern in which the tables may differ.
pub(super) fn cell_pairs<'a>(
    before: &'a Table,
    after: &'a Table,
) -> Box<dyn Iterator<Item = CellPair<'a>> + 'a> {
    if before.base.id() == after.base.id() {
        let touched = join(before.overlay_entries(), after.overlay_entries());
        Box::new(touched.map(|(pattern, ..)| (pattern, before.cell(pattern), after.cell(pattern))))
    } else {
        let all = join(before.entries(), after.entries());
        Box::new(all.map(|(pattern, old, new)| (pattern, old.unwrap_or_default(), new.unwrap_or_default())))
    }
}

pub(super) fn cell_differences<'a>(
    pattern: Pattern,
    before: &'a [u8],
    after: &'a [u8],
    now: Timestamp,
) -> Vec<Difference<'a>> {
    if before == after {
        return Vec::new();
    }
    let (before, after) = (settled(before, now), settled(after, now));
    let scopes = scopes_of(&before, &after);
    // When a row was applied, and from where, are not among its columns.
    let rows_of = |records: &[Record<'a>], scope| -> Vec<Record<'a>> {
        let from_scope = &records[records.partition_point(|record| record.scope() < scope)..];
        let in_scope = from_scope.iter().take_while(|record| record.scope() == scope);
        in_scope.map(|record| Record { valid_from: record.valid_from, ..bare(*record) }).collect()
    };
    scopes
        .into_iter()
        .map(|scope| Difference {
            list: None,
            pattern,
            before: rows_of(&before, scope),
            after: rows_of(&after, scope),
        })
        .filter(|difference| difference.before != difference.after)
        .collect()
}
