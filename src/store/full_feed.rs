//! Compares a full feed's file with the table, and writes the cells that must change.
//!
//! Each row that the feed gave has its id, so a row that the file no longer has can be told from anyone else's. A row
//! that took the place of the feed's remembers what that was, and stands for as long as the feed says the same.

use std::collections::BTreeMap;

use super::changes::{Group, SortedChanges};
use super::draft::Sink;
use super::findings::Examples;
use super::past::{Memory, Past, are_alike, scopes_of};
use super::rewrite::Totals;
use super::timeline::{self, bare, overruled_by_replacing, settled};
use super::{Action, Census, Counts, MAX_RECORDS_PER_PATTERN, StoreError};
use crate::snapshot::{ALWAYS, Entry, Pattern, Record, Records, Timestamp};

/// Fewer removals than this are usual for a feed of any size, unless they are most of it.
const FEW_ROWS: u64 = 10;

pub(super) struct FullFeed<'a, 's, 'f> {
    feed: u32,
    now: Timestamp,
    memory: Memory,
    sink: &'a mut Sink<'s, 'f>,
    census: Census,
    counts: Counts,
    /// The keys that had a row of the feed's, and those of them that the file does not have.
    given_before: u64,
    withdrawn: u64,
    overruled: Examples,
    replaced: Examples,
    cell: Vec<u8>,
}

impl<'a, 's, 'f> FullFeed<'a, 's, 'f> {
    pub fn new(
        feed: u32,
        now: Timestamp,
        census: Census,
        memory: Memory,
        sink: &'a mut Sink<'s, 'f>,
    ) -> Self {
        let (counts, overruled, replaced, cell) = Default::default();
        Self {
            feed,
            now,
            memory,
            sink,
            census,
            counts,
            given_before: 0,
            withdrawn: 0,
            overruled,
            replaced,
            cell,
        }
    }

    /// Fails if the file withdraws more than this share of the feed's rows.
    pub fn run<'e>(
        mut self,
        existing: impl Iterator<Item = Entry<'e>>,
        mut changes: SortedChanges,
        max_removed_percent: u8,
    ) -> Result<Totals, StoreError> {
        let mut existing = existing.peekable();
        while let Some((pattern, group)) = changes.next_group()? {
            while let Some((earlier, cell)) = existing.next_if(|entry| entry.0 < pattern) {
                self.pass(earlier, cell)?;
            }
            let cell = existing.next_if(|entry| entry.0 == pattern).map_or(&[][..], |entry| entry.1);
            if !self.take_plainly(pattern, cell, group)? {
                self.change(pattern, cell, Some(group))?;
            }
        }
        existing.try_for_each(|(pattern, cell)| self.pass(pattern, cell))?;

        let (withdrawn, before) = (self.withdrawn, self.given_before);
        if 100 * withdrawn > u64::from(max_removed_percent) * before
            && (withdrawn >= FEW_ROWS || 2 * withdrawn > before)
        {
            return Err(StoreError::Held(format!(
                "it would remove {withdrawn} of the feed's {before} rows, which is more than {max_removed_percent}%"
            )));
        }
        let mut notes = changes.finish()?;
        notes.extend(
            self.overruled.note("{} row(s) were changed here since the feed gave them, and stay as they are"),
        );
        notes.extend(self.replaced.note("{} row(s) that the feed had not given are replaced by its own"));
        Ok(Totals { census: self.census, counts: self.counts, notes })
    }

    /// For a pattern that the file does not have.
    #[inline]
    fn pass(&mut self, pattern: Pattern, cell: &[u8]) -> Result<(), StoreError> {
        if Records(cell).any(|record| record.origin.feed == self.feed) {
            self.change(pattern, cell, None)
        } else {
            Ok(())
        }
    }

    /// Nearly every row is the only one for its pattern, and is either just what the table has or wholly new.
    #[inline]
    fn take_plainly(&mut self, pattern: Pattern, cell: &[u8], group: Group) -> Result<bool, StoreError> {
        let mut steps = group.steps();
        let Some(only) = steps.next().filter(|only| steps.len() == 0 && only.action == Action::Set) else {
            return Ok(false);
        };
        if let Some(past) = cell.strip_suffix(only.encoded_record) {
            let mut records = Records(past);
            let is_unchanged = records.all(|record| record.is_past()) && records.0.is_empty();
            self.given_before += u64::from(is_unchanged);
            self.counts.unchanged += u64::from(is_unchanged);
            return Ok(is_unchanged);
        }
        if !cell.is_empty() || only.dated && only.record().valid_from != ALWAYS {
            return Ok(false);
        }
        self.counts.added += 1;
        self.census.exchange(pattern, 0, 1);
        let new_at = self.memory.keeps(Records(only.encoded_record)).then_some(self.now);
        self.sink.push_new(pattern, &only, new_at, &mut self.cell).map(|()| true)
    }

    fn change(&mut self, pattern: Pattern, before: &[u8], group: Option<Group>) -> Result<(), StoreError> {
        let (now, mut given, mut changed_at) = (self.now, Vec::new(), BTreeMap::new());
        for step in group.into_iter().flat_map(Group::steps) {
            let record = step.record();
            if step.dated && record.valid_from <= now {
                changed_at.insert(record.scope(), record.valid_from);
            }
            timeline::play(&mut given, step.action, record, now, false);
            if given.len() > MAX_RECORDS_PER_PATTERN {
                return Err(StoreError::Crowded(pattern));
            }
        }
        let earlier = settled(before, now);
        let scopes = scopes_of(&earlier, &given);
        let (mut records, mut named) = (Vec::new(), 0u64);
        for scope in scopes {
            let [earlier, given] = [&earlier, &given].map(|all| {
                &all[all.partition_point(|record| record.scope() < scope)
                    ..all.partition_point(|record| record.scope() <= scope)]
            });
            let was_given = earlier.iter().any(|record| record.origin.feed == self.feed);
            let is_overruled = !given.is_empty() && earlier.iter().any(|record| record.origin.overrules != 0);
            self.given_before += u64::from(was_given || is_overruled);
            self.withdrawn += u64::from(was_given && given.is_empty());
            named += u64::from(was_given || !given.is_empty());
            records.extend(self.merge_key(pattern, earlier, given));
        }
        timeline::drop_idle_deletes(&mut records);
        if records.len() > MAX_RECORDS_PER_PATTERN {
            return Err(StoreError::Crowded(pattern));
        }
        let mut past = Past::of(before, now);
        if self.memory.keeps(earlier.iter().chain(&records).copied()) {
            past.add_changes(&earlier, &mut records, |scope| changed_at.get(&scope).copied().unwrap_or(now));
        }
        past.encode_with(&records, &mut self.cell);
        let changed = self.counts.count_cells(pattern, before, &self.cell, now);
        self.counts.unchanged += named.saturating_sub(changed);
        if are_alike(before, &self.cell, now) {
            return Ok(());
        }
        self.census.replace(pattern, before, &self.cell);
        self.sink.push(pattern, &self.cell)
    }

    /// The records of one key: those that the file gives, and those of others that stand.
    fn merge_key<'r>(
        &mut self,
        pattern: Pattern,
        earlier: &[Record<'r>],
        given: &[Record<'r>],
    ) -> Vec<Record<'r>> {
        let (now, feed) = (self.now, self.feed);
        let [old, new] =
            [earlier, given].map(|records| records.first().copied().filter(|first| first.valid_from <= now));
        let word = new.map_or(0, |new| overruled_by_replacing(&new));
        let current = match (old, new) {
            (old, None) => old.filter(|old| old.origin.feed != feed),
            (None, new) => new,
            (Some(old), Some(mut new)) => {
                let is_same = bare(old) == bare(new);
                if old.origin.feed != feed
                    && old.origin.overrules == word
                    && !(is_same && old.origin.feed == 0)
                {
                    (!is_same).then(|| self.overruled.add(|| pattern.to_string()));
                    Some(old)
                } else {
                    (old.origin.feed != feed && !is_same).then(|| self.replaced.add(|| pattern.to_string()));
                    new.origin.overrules = match old.origin.feed {
                        0 => 0,
                        own if own == feed => old.origin.overrules,
                        _ => overruled_by_replacing(&old),
                    };
                    Some(new)
                }
            }
        };
        let is_scheduled = |record: &&Record| record.valid_from > now;
        let mut scheduled: Vec<Record> = given.iter().filter(is_scheduled).copied().collect();
        for mut other in
            earlier.iter().filter(is_scheduled).copied().filter(|record| record.origin.feed != feed)
        {
            // It will take the place of what the feed says now.
            other.origin.overrules = if word == 0 || other.deleted { other.origin.overrules } else { word };
            if let Err(at) = scheduled.binary_search_by_key(&other.valid_from, |record| record.valid_from) {
                scheduled.insert(at, other);
            }
        }
        current.into_iter().chain(scheduled).collect()
    }
}
