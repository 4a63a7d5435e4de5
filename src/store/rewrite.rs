//! Folds sorted changes into what a table holds, and streams out the next base or overlay.

use super::changes::{Group, SortedChanges};
use super::diff::cell_differences;
use super::timeline::{self, is_dated, settled};
use super::{Action, Census, Counts, Difference, MAX_RECORDS_PER_PATTERN, StoreError};
use crate::snapshot::{Entry, Pattern, Snapshot, Timestamp};

/// What is being written, which decides the fate of the entries that no row names.
#[derive(Clone, Copy, Debug)]
pub(super) enum Product<'a> {
    /// A base from the rows alone; the existing entries are only compared with it.
    Replacement,
    /// A base from the existing entries and the rows.
    Base,
    /// An overlay on this base, from the existing overlay's entries and the rows.
    Overlay(&'a Snapshot),
}

pub(super) type Sink<'a> = dyn FnMut(Pattern, &[u8]) -> Result<(), StoreError> + 'a;

pub(super) struct Rewrite<'a> {
    pub product: Product<'a>,
    pub now: Timestamp,
    /// Starts empty for a base, and as the current one for an overlay.
    pub census: Census,
    pub counts: Counts,
    pub sink: &'a mut Sink<'a>,
    /// Hears of each key that the rows change.
    pub observer: Option<&'a mut dyn FnMut(&Difference)>,
    /// Hears of each row that has been folded in.
    pub progress: &'a dyn Fn(u64),
}

impl Rewrite<'_> {
    pub fn run<'e>(
        mut self,
        existing: impl Iterator<Item = Entry<'e>>,
        mut changes: SortedChanges,
    ) -> Result<(Census, Counts), StoreError> {
        let mut existing = existing.peekable();
        let mut scratch = Vec::new();
        let mut rows_done = 0;
        while let Some((pattern, group)) = changes.next_group()? {
            while let Some((earlier, cell)) = existing.next_if(|entry| entry.0 < pattern) {
                self.carry(earlier, cell, &mut scratch)?;
            }
            let cell = existing.next_if(|entry| entry.0 == pattern).map(|entry| entry.1);
            self.change(pattern, cell, group, &mut scratch)?;
            rows_done += group.steps().len() as u64;
            if rows_done % 65_536 == 0 {
                (self.progress)(rows_done);
            }
        }
        for (pattern, cell) in existing {
            self.carry(pattern, cell, &mut scratch)?;
        }
        Ok((self.census, self.counts))
    }

    fn carry(&mut self, pattern: Pattern, cell: &[u8], scratch: &mut Vec<u8>) -> Result<(), StoreError> {
        match self.product {
            Product::Replacement => {
                self.compare(pattern, cell, &[]);
                Ok(())
            }
            Product::Base if is_dated(cell) => {
                timeline::encode(&settled(cell, self.now), scratch);
                self.put_in_base(pattern, scratch)
            }
            Product::Base => self.put_in_base(pattern, cell),
            Product::Overlay(_) => (self.sink)(pattern, cell),
        }
    }

    fn change(
        &mut self,
        pattern: Pattern,
        existing: Option<&[u8]>,
        group: Group,
        scratch: &mut Vec<u8>,
    ) -> Result<(), StoreError> {
        let in_base = match self.product {
            Product::Overlay(base) => base.get(pattern).unwrap_or_default(),
            _ => &[],
        };
        let before = existing.unwrap_or(in_base);
        let is_delta = !matches!(self.product, Product::Replacement);

        let mut steps = group.steps();
        let (after, unchanged_or_changed) = match steps.next().filter(|_| steps.len() == 0) {
            // Nearly every row of a whole table: its record is its cell.
            Some(only) if !is_delta && only.action == Action::Set => (only.encoded_record, 1),
            _ => {
                let keys =
                    self.fold(pattern, if is_delta { before } else { &[] }, group, is_delta, scratch)?;
                (&scratch[..], keys)
            }
        };
        let changed = self.compare(pattern, before, after);
        self.counts.unchanged += unchanged_or_changed.saturating_sub(changed);

        if !matches!(self.product, Product::Overlay(_)) {
            return self.put_in_base(pattern, after);
        }
        self.census.replace(pattern, before, after);
        if after == in_base { Ok(()) } else { (self.sink)(pattern, after) }
    }

    /// Plays a group on a cell, into `after`. Returns how many of the keys that it names exist, before or after.
    fn fold(
        &mut self,
        pattern: Pattern,
        before: &[u8],
        group: Group,
        is_delta: bool,
        after: &mut Vec<u8>,
    ) -> Result<u64, StoreError> {
        let mut records = settled(before, self.now);
        let mut existing: Vec<_> = records.iter().map(|record| record.scope()).collect();
        let mut named = std::collections::BTreeSet::new();
        for step in group.steps() {
            let record = step.record();
            named.insert(record.scope());
            timeline::play(&mut records, step.action, record, self.now, is_delta && !step.dated);
            if records.len() > MAX_RECORDS_PER_PATTERN {
                return Err(StoreError::Crowded(pattern));
            }
        }
        timeline::drop_idle_deletes(&mut records);
        timeline::encode(&records, after);

        existing.extend(records.iter().map(|record| record.scope()));
        existing.sort_unstable();
        let present = named.iter().filter(|scope| existing.binary_search(scope).is_ok()).count() as u64;
        self.counts.absent += named.len() as u64 - present;
        Ok(present)
    }

    fn compare(&mut self, pattern: Pattern, before: &[u8], after: &[u8]) -> u64 {
        if let Some(observer) = &mut self.observer {
            cell_differences(pattern, before, after, self.now).iter().for_each(observer);
        }
        self.counts.count_cells(pattern, before, after, self.now)
    }

    fn put_in_base(&mut self, pattern: Pattern, cell: &[u8]) -> Result<(), StoreError> {
        if cell.is_empty() {
            return Ok(());
        }
        self.census.replace(pattern, &[], cell);
        (self.sink)(pattern, cell)
    }
}
