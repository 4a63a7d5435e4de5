//! Folds sorted changes into what a table holds, and streams out the next base or overlay.

use std::collections::BTreeMap;

use super::census::count_keys;
use super::changes::{Group, SortedChanges, Step};
use super::diff::cell_differences;
use super::draft::Sink;
use super::findings::Findings;
use super::past::{Memory, Past, aged, in_force};
use super::timeline::{self, settled};
use super::{Action, Census, Counts, Difference, MAX_RECORDS_PER_PATTERN, StoreError};
use crate::snapshot::{ALWAYS, Entry, Pattern, Record, Records, Snapshot, Timestamp};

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

/// What a change comes to, besides its cells.
#[derive(Debug, Default)]
pub(super) struct Totals {
    pub census: Census,
    pub counts: Counts,
    pub notes: Vec<String>,
}

pub(super) struct Rewrite<'a, 's, 'f> {
    product: Product<'a>,
    now: Timestamp,
    census: Census,
    counts: Counts,
    findings: Findings,
    sink: &'a mut Sink<'s, 'f>,
    /// Hears of each key that the rows change.
    pub observer: Option<&'a mut dyn FnMut(&Difference)>,
    /// Hears how many rows have been folded in.
    pub progress: Option<&'a dyn Fn(u64)>,
    pub memory: Memory,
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
            findings: Findings::default(),
            sink,
            observer: None,
            progress: None,
            memory: Memory::Everything,
            uncounted: None,
        }
    }

    pub fn run<'e>(
        mut self,
        existing: impl Iterator<Item = Entry<'e>>,
        mut changes: SortedChanges,
    ) -> Result<Totals, StoreError> {
        let mut existing = existing.peekable();
        let mut scratch = Vec::new();
        let mut rows_done = 0;
        while let Some((pattern, group)) = changes.next_group()? {
            while let Some((earlier, cell)) = existing.next_if(|entry| entry.0 < pattern) {
                self.carry(earlier, cell, &mut scratch)?;
            }
            let cell = existing.next_if(|entry| entry.0 == pattern).map(|entry| entry.1);
            let mut steps = group.steps();
            match steps.next().filter(|only| steps.len() == 0 && self.is_plain(cell, only)) {
                Some(only) => self.replace(pattern, cell, &only, &mut scratch)?,
                None => self.change(pattern, cell, group, &mut scratch)?,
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
        let mut notes = changes.finish()?;
        notes.extend(self.findings.notes());
        Ok(Totals { census: self.census, counts: self.counts, notes })
    }

    /// Nearly every row of a whole table: the only one for its pattern, with no recent date, and new or unchanged.
    #[inline]
    fn is_plain(&self, existing: Option<&[u8]>, only: &Step) -> bool {
        let is_plainly_new =
            || self.observer.is_none() && (!only.dated || only.record().valid_from == ALWAYS);
        matches!(self.product, Product::Replacement)
            && only.action == Action::Set
            && existing.map_or_else(is_plainly_new, |before| before == only.encoded_record)
    }

    #[inline]
    fn replace(
        &mut self,
        pattern: Pattern,
        existing: Option<&[u8]>,
        only: &Step,
        scratch: &mut Vec<u8>,
    ) -> Result<(), StoreError> {
        *if existing.is_some() { &mut self.counts.unchanged } else { &mut self.counts.added } += 1;
        self.count_in(pattern, 1);
        let new_at =
            (existing.is_none() && self.memory.keeps(Records(only.encoded_record))).then_some(self.now);
        self.sink.push_new(pattern, only, new_at, scratch)
    }

    fn carry(&mut self, pattern: Pattern, cell: &[u8], scratch: &mut Vec<u8>) -> Result<(), StoreError> {
        match self.product {
            Product::Replacement => {
                self.compare(pattern, cell, &[]);
                let (mut past, now) = (Past::of(cell, self.now), self.now);
                let earlier = settled(cell, now);
                self.findings.compare_schedules(pattern, [&earlier, &[]], now);
                if self.memory.keeps(Records(cell)) {
                    past.add_changes(&earlier, &mut [], |_| now);
                }
                past.encode_with(&[], scratch);
                self.put_in_base(pattern, scratch)
            }
            Product::Base => self.put_in_base(pattern, aged(cell, self.now, scratch)),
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
        let unchanged_or_changed = self.fold(pattern, before, group, scratch)?;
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
        after: &mut Vec<u8>,
    ) -> Result<u64, StoreError> {
        let (now, is_delta) = (self.now, !matches!(self.product, Product::Replacement));
        let (earlier, mut past) = (settled(before, now), Past::of(before, now));
        let mut records = if is_delta { earlier.clone() } else { Vec::new() };
        let mut existing: Vec<_> = records.iter().map(|record| record.scope()).collect();
        // Each key that the group names, with when its row in force last changed.
        let mut named = BTreeMap::new();
        for step in group.steps() {
            let record = step.record();
            let changed_at = named.entry(record.scope()).or_insert(None);
            if step.action != Action::Cancel && record.valid_from <= now {
                // A file may hold a key's earlier rows too.
                if changed_at.replace(if step.dated { record.valid_from } else { now }).is_some()
                    && step.dated
                {
                    let replaced = in_force(&records, record.scope(), now).map(|at| &records[at]);
                    past.add(record.scope(), replaced, record.valid_from);
                }
            }
            let is_scheduled = |other: &Record| other.scope() == record.scope() && other.valid_from > now;
            if step.action == Action::Cancel && !records.iter().any(is_scheduled) {
                self.findings.add_idle_cancel(pattern, record.scope(), before, now);
            }
            let stamps = is_delta && !step.dated && self.memory != Memory::Nothing;
            timeline::play(&mut records, step.action, record, now, stamps);
            if records.len() > MAX_RECORDS_PER_PATTERN {
                return Err(StoreError::Crowded(pattern));
            }
        }
        timeline::drop_idle_deletes(&mut records);
        if !is_delta {
            self.findings.compare_schedules(pattern, [&earlier, &records], now);
        }
        if self.memory.keeps(earlier.iter().chain(&records).copied()) {
            past.add_changes(&earlier, &mut records, |scope| {
                named.get(&scope).copied().flatten().unwrap_or(now)
            });
        }
        past.encode_with(&records, after);

        existing.extend(records.iter().map(|record| record.scope()));
        existing.sort_unstable();
        let present = named.keys().filter(|scope| existing.binary_search(scope).is_ok()).count() as u64;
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
