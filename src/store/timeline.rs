//! What `set`, `delete` and `cancel` do to the records of one pattern, and what time does to them.

use twox_hash::XxHash32;

use super::DATE_HORIZON_SECONDS;
use crate::snapshot::{ALWAYS, Origin, Record, Records, Timestamp};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Set,
    Delete,
    Cancel,
}

/// A cell's records less its past and those that can never hold again, with old dates dropped.
pub fn settled(cell: &[u8], now: Timestamp) -> Vec<Record<'_>> {
    let mut records: Vec<Record> = Vec::new();
    for record in Records(cell) {
        if record.valid_from <= now {
            records.pop_if(|replaced| replaced.scope() == record.scope());
        }
        if record.valid_from > now || !record.deleted && record.valid_until > now {
            records.push(without_old_dates(record, now));
        }
    }
    drop_idle_deletes(&mut records);
    records
}

pub(super) fn without_old_dates(mut record: Record<'_>, now: Timestamp) -> Record<'_> {
    for time in [&mut record.valid_from, &mut record.applied_at] {
        if *time < now.saturating_sub(DATE_HORIZON_SECONDS) {
            *time = ALWAYS;
        }
    }
    record
}

/// Whether [`settled`] could change the cell; most cells hold no date at all.
pub(super) fn is_dated(cell: &[u8]) -> bool {
    let undated = Record::default();
    Records(cell).any(|record| {
        (record.valid_from, record.valid_until, record.applied_at)
            != (undated.valid_from, undated.valid_until, undated.applied_at)
    })
}

/// Applies one row to settled records. With `stamp`, a new RN remembers that it came now.
pub(super) fn play<'a>(
    records: &mut Vec<Record<'a>>,
    action: Action,
    mut row: Record<'a>,
    now: Timestamp,
    stamp: bool,
) {
    let place = |record: &Record<'a>| (record.scope(), record.valid_from.max(now));
    if action == Action::Cancel {
        records.retain(|record| record.scope() != row.scope() || record.valid_from <= now);
        return;
    }
    let found = records.binary_search_by_key(&place(&row), place);
    if stamp && !row.rn.is_empty() {
        let same_rn = found.ok().map(|at| records[at]).filter(|current| current.rn == row.rn);
        row.applied_at = same_rn.map_or(now, |current| current.ported_at());
    }
    if action == Action::Set && row.origin.feed == 0 {
        let in_force =
            records.iter().find(|record| record.scope() == row.scope() && record.valid_from <= now);
        row.origin.overrules = in_force.map_or(0, overruled_by_replacing);
    }
    let leaves_a_record = action == Action::Set || row.valid_from > now;
    match found {
        Ok(at) if leaves_a_record => records[at] = row,
        Ok(at) => drop(records.remove(at)),
        Err(at) if leaves_a_record => records.insert(at, row),
        Err(_) => {}
    }
}

/// What a row says, without when it came and from where.
pub(super) fn bare(record: Record<'_>) -> Record<'_> {
    Record { valid_from: ALWAYS, applied_at: ALWAYS, origin: Origin::default(), ..record }
}

/// [`Origin::overrules`] for a row that takes this one's place.
pub(super) fn overruled_by_replacing(record: &Record) -> u32 {
    if record.origin.feed == 0 {
        return record.origin.overrules;
    }
    let mut encoded = Vec::new();
    bare(*record).encode(&mut encoded);
    XxHash32::oneshot(record.origin.feed, &encoded).max(1)
}

/// Drops each scheduled delete that has no row before it to delete.
pub(super) fn drop_idle_deletes(records: &mut Vec<Record>) {
    let mut scope_with_row = None;
    records.retain(|record| {
        if !record.deleted {
            scope_with_row = Some(record.scope());
        }
        scope_with_row == Some(record.scope())
    });
}

pub(super) fn encode(records: &[Record], cell: &mut Vec<u8>) {
    cell.clear();
    for record in records {
        record.encode(cell);
    }
}
