//! Folds sorted changes into what a table holds, and streams out the next base or overlay.

use super::changes::{Group, SortedChanges, Step};
use super::diff::cell_differences;
use super::draft::Sink;
use super::manifest::count_keys;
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

pub(super) struct Rewrite<'a, 's, 'f> {
    product: Product<'a>,
    now: Timestamp,
    census: Census,
    counts: Counts,
    sink: &'a mut Sink<'s, 'f>,
    /// Hears of each key that the rows change.
    pub observer: Option<&'a mut dyn FnMut(&Difference)>,
    /// Hears how many rows have been folded in.
    pub progress: Option<&'a dyn Fn(u64)>,
    /// Neighbours share a country, so they are counted together: the first, the key past the last, and how many.
    uncounted: Option<(Pattern, u64, u64)>,
}

impl<'a, 's, 'f> Rewrite<'a, 's, 'f> {
    /// `census` is empty for a base, and the current one for an overlay.
    pub fn new(product: Product<'a>, now: Timestamp, census: Census, sink: &'a mut Sink<'s, 'f>) -> Self {
        Self {
            product,
            now,
            census,
            counts: Counts::default(),
            sink,
            observer: None,
            progress: None,
            uncounted: None,
        }
    }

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
            let mut steps = group.steps();
            match steps.next().filter(|only| steps.len() == 0 && only.action == Action::Set) {
                Some(only) if matches!(self.product, Product::Replacement) => {
                    self.replace(pattern, cell, &only)?
                }
                _ => self.change(pattern, cell, group, &mut scratch)?,
            }
            rows_done += group.steps().len() as u64;
            if rows_done % 65_536 == 0 {
                self.progress.inspect(|progress| progress(rows_done));
            }
        }
        for (pattern, cell) in existing {
            self.carry(pattern, cell, &mut scratch)?;
        }
        self.flush_census();
        Ok((self.census, self.counts))
    }

    /// Nearly every row of a whole table: the only one for its pattern, so its record is its cell.
    #[inline]
    fn replace(&mut self, pattern: Pattern, existing: Option<&[u8]>, only: &Step) -> Result<(), StoreError> {
        match existing {
            None if self.observer.is_none() => self.counts.added += 1,
            Some(before) if before == only.encoded_record => self.counts.unchanged += 1,
            _ => {
                let changed = self.compare(pattern, existing.unwrap_or_default(), only.encoded_record);
                self.counts.unchanged += u64::from(changed == 0);
            }
        }
        self.count_in(pattern, 1);
        self.sink.push_known(pattern, only.encoded_record, only.id)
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
            Product::Overlay(_) => self.sink.push(pattern, cell),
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

        let unchanged_or_changed =
            self.fold(pattern, if is_delta { before } else { &[] }, group, is_delta, scratch)?;
        let after = &scratch[..];
        let changed = self.compare(pattern, before, after);
        self.counts.unchanged += unchanged_or_changed.saturating_sub(changed);

        if !matches!(self.product, Product::Overlay(_)) {
            return self.put_in_base(pattern, after);
        }
        self.census.replace(pattern, before, after);
        if after == in_base { Ok(()) } else { self.sink.push(pattern, after) }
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
        self.count_in(pattern, count_keys(cell));
        self.sink.push(pattern, cell)
    }

    #[inline]
    fn count_in(&mut self, pattern: Pattern, keys: u64) {
        match &mut self.uncounted {
            Some((_, end, count)) if pattern.key < *end => *count += keys,
            _ => {
                self.flush_census();
                self.uncounted = Some((pattern, pattern.end_of_country(), keys));
            }
        }
    }

    fn flush_census(&mut self) {
        if let Some((first, _, keys)) = self.uncounted.take() {
            self.census.exchange(first, 0, keys);
        }
    }
}
