//! The rows of a build or a delta: gathered in any order, and handed back
//! pattern by pattern in the order in which they take effect.

use std::collections::BTreeMap;
use std::io;
use std::iter::Peekable;
use std::path::{Path, PathBuf};

use super::error::At;
use super::feed_log::Delivery;
use super::line_index::LineIndex;
use super::sorter::{Sorted, Sorter};
use super::timeline::without_old_dates;
use super::{Action, Sighting, Source, StoreError};
use crate::snapshot::{
    ALWAYS, Interner, ListName, MAX_RANGES, Pattern, PatternKind, Record, Records, Timestamp,
};

#[derive(Clone, Copy, Debug)]
pub struct Row<'a> {
    pub pattern: Pattern,
    pub action: Action,
    pub record: Record<'a>,
}

/// A row less its pattern, good for the file that it came from.
#[derive(Clone, Copy, Debug)]
pub struct RowContent(Payload);

/// `valid_from` for ordering in the upper half (0 if the row had none), and in the lower
/// the index of its interned file number, action and record.
type Payload = u64;

const FILE_BYTES: usize = 4;
/// They travel in the manifest and in a fleet's log.
const MAX_NOTE_BYTES: usize = 128 << 10;
const TOO_MANY_NOTES: &str = "further notes are left out";
const CONFLICTS_SHOWN: usize = 5;

#[derive(Debug)]
pub struct Changes {
    scratch_directory: PathBuf,
    pub(super) now: Timestamp,
    pub(super) list: Option<ListName>,
    pub(super) sources: Vec<Source>,
    pub(super) delivery: Option<Delivery>,
    notes: Vec<String>,
    lines: LineIndex,
    rows: u64,
    interned: Interner,
    encoded: Vec<u8>,
    sorter: Sorter,
    ranges: Vec<(Pattern, Payload)>,
}

impl Changes {
    pub(super) fn new(scratch_directory: PathBuf, now: Timestamp) -> Self {
        Self {
            sorter: Sorter::new(scratch_directory.clone()),
            scratch_directory,
            now,
            list: None,
            sources: Vec::new(),
            delivery: None,
            notes: Vec::new(),
            lines: LineIndex::default(),
            rows: 0,
            interned: Interner::default(),
            encoded: Vec::new(),
            ranges: Vec::new(),
        }
    }

    /// Makes it a change to a list, or with `None` to the table.
    pub fn for_list(self, list: Option<&ListName>) -> Self {
        Self { list: list.cloned(), ..self }
    }

    pub fn list(&self) -> Option<&ListName> {
        self.list.as_ref()
    }

    /// Makes it the change of one file that a feed has brought. No row may have been added yet.
    pub fn deliver(&mut self, delivery: Delivery) {
        self.delivery = Some(delivery);
    }

    /// Adds to what the change's event will say.
    pub fn note(&mut self, note: String) {
        match self.notes.iter().map(String::len).sum::<usize>() {
            used if used + note.len() < MAX_NOTE_BYTES => self.notes.push(note),
            _ if self.notes.last().is_some_and(|last| last == TOO_MANY_NOTES) => {}
            _ => self.notes.push(TOO_MANY_NOTES.to_owned()),
        }
    }

    /// Says where in its file the next row is.
    #[inline]
    pub fn at_line(&mut self, line: u64) {
        self.lines.go_to(line);
    }

    /// What the change's event would say of its rows alone, whatever the table holds.
    pub fn into_notes(self) -> Result<Vec<String>, StoreError> {
        let mut sorted = self.into_sorted()?;
        while sorted.next_group()?.is_some() {}
        sorted.finish()
    }

    pub fn push(&mut self, row: &Row) -> Result<RowContent, StoreError> {
        let content = self.intern(row).at(&self.scratch_directory)?;
        self.push_again(row.pattern, content).map(|()| content)
    }

    /// Adds a row that differs from an earlier one of this file only in its pattern.
    #[inline]
    pub fn push_again(&mut self, pattern: Pattern, content: RowContent) -> Result<(), StoreError> {
        self.rows += 1;
        self.lines.push(pattern.key, &self.scratch_directory).at(&self.scratch_directory)?;
        match pattern.kind() {
            PatternKind::Range if self.ranges.len() == MAX_RANGES => {
                Err(io::Error::other(format!("one change holds at most {MAX_RANGES} ranges")))
            }
            PatternKind::Range => {
                self.ranges.push((pattern, content.0));
                Ok(())
            }
            _ => self.sorter.push((pattern.key, content.0)),
        }
        .at(&self.scratch_directory)
    }

    /// Closes the file that the rows so far came from. A later file's rows follow all of them.
    pub fn end_file(&mut self, source: Source) {
        self.delivery.iter_mut().for_each(|delivery| delivery.set_hash(&source.sha256));
        self.lines.end_file();
        self.sources.push(source);
    }

    /// For temporary files: it is on the data directory's disk, where `/tmp` may be memory.
    pub fn scratch_directory(&self) -> &Path {
        &self.scratch_directory
    }

    /// The files so far.
    pub fn sources(&self) -> &[Source] {
        &self.sources
    }

    pub fn rows(&self) -> u64 {
        self.rows
    }

    fn intern(&mut self, row: &Row) -> io::Result<RowContent> {
        let given = &row.record;
        let order =
            if given.valid_from == ALWAYS { 0 } else { given.valid_from.clamp(1, u32::MAX.into()) as u64 };
        // A row that has already expired leaves its key with nothing, just as a delete does.
        let expired = row.action == Action::Set && given.valid_until <= self.now;
        let action = if expired { Action::Delete } else { row.action };
        let mut record = match action {
            Action::Set => *given,
            _ => Record {
                tenant: given.tenant,
                caller: given.caller,
                valid_from: given.valid_from,
                deleted: true,
                ..Record::default()
            },
        };
        record.origin.feed = self.delivery.as_ref().and_then(Delivery::feed_id).unwrap_or(0);
        self.encoded.clear();
        self.encoded.extend_from_slice(&(self.sources.len() as u32).to_be_bytes());
        self.encoded.push(action as u8);
        without_old_dates(record, self.now).encode(&mut self.encoded);
        Ok(RowContent(order << 32 | u64::from(self.interned.intern(&self.encoded)?)))
    }

    pub(super) fn into_sorted(mut self) -> Result<SortedChanges, StoreError> {
        self.ranges.sort_by_key(|range| range.0);
        Ok(SortedChanges {
            sorted: self.sorter.finish().at(&self.scratch_directory)?,
            scratch_directory: self.scratch_directory,
            interned: self.interned,
            ranges: self.ranges.into_iter().peekable(),
            group: Vec::new(),
            files: self.sources.into_iter().map(|source| source.name).collect(),
            notes: self.notes,
            lines: self.lines,
            conflicts: (0, Vec::new()),
        })
    }
}

/// One row of a [`Group`].
#[derive(Clone, Copy, Debug)]
pub(super) struct Step<'a> {
    pub action: Action,
    /// Whether the row had a `valid_from`, even one too old to keep.
    pub dated: bool,
    pub encoded_record: &'a [u8],
    /// The same for all steps with this record, and small.
    pub id: u32,
}

impl<'a> Step<'a> {
    pub fn record(&self) -> Record<'a> {
        Records(self.encoded_record).next().unwrap_or_default()
    }
}

/// The rows of one pattern: by file, then `valid_from`, then line.
#[derive(Clone, Copy, Debug)]
pub(super) struct Group<'a> {
    interned: &'a Interner,
    payloads: &'a [Payload],
}

impl<'a> Group<'a> {
    #[inline]
    pub fn steps(self) -> impl ExactSizeIterator<Item = Step<'a>> {
        self.payloads.iter().map(|&payload| {
            let encoded = &self.interned.get(payload as u32)[FILE_BYTES..];
            let action = [Action::Set, Action::Delete, Action::Cancel][usize::from(encoded[0])];
            Step { action, dated: payload >> 32 != 0, encoded_record: &encoded[1..], id: payload as u32 }
        })
    }
}

#[derive(Debug)]
pub(super) struct SortedChanges {
    scratch_directory: PathBuf,
    interned: Interner,
    sorted: Sorted,
    ranges: Peekable<std::vec::IntoIter<(Pattern, Payload)>>,
    group: Vec<Payload>,
    files: Vec<String>,
    notes: Vec<String>,
    lines: LineIndex,
    /// How many patterns have rows that disagree, and the first of them with their files.
    conflicts: (u64, Vec<(Pattern, usize)>),
}

impl SortedChanges {
    #[inline]
    pub fn next_group(&mut self) -> Result<Option<(Pattern, Group<'_>)>, StoreError> {
        self.group.clear();
        let pattern = if let Some(key) = self.sorted.peek_key() {
            while self.sorted.peek_key() == Some(key) {
                self.group.extend(self.sorted.pop().at(&self.scratch_directory)?.map(|item| item.1));
            }
            Pattern::from_key(key)
        } else if let Some(&(range, _)) = self.ranges.peek() {
            while let Some((_, payload)) = self.ranges.next_if(|next| next.0 == range) {
                self.group.push(payload);
            }
            range
        } else {
            return Ok(None);
        };
        if self.group.len() > 1 {
            self.group
                .sort_by_key(|&payload| (&self.interned.get(payload as u32)[..FILE_BYTES], payload >> 32));
            if let Some(file) = self.file_with_conflict() {
                self.conflicts.0 += 1;
                self.conflicts
                    .1
                    .extend((self.conflicts.1.len() < CONFLICTS_SHOWN).then_some((pattern, file)));
            }
        }
        Ok(Some((pattern, Group { interned: &self.interned, payloads: &self.group })))
    }

    /// The file, if any, that sets one key of the group to two things for the same time.
    fn file_with_conflict(&self) -> Option<usize> {
        let file_of = |payload: Payload| {
            self.interned.get(payload as u32).first_chunk().map(|file| u32::from_be_bytes(*file))
        };
        let mut at_one_time = self.group.chunk_by(|&a, &b| (file_of(a), a >> 32) == (file_of(b), b >> 32));
        let conflicting = at_one_time.find(|payloads| {
            let mut latest = BTreeMap::new();
            Group { interned: &self.interned, payloads }.steps().any(|step| {
                let is_set = step.action == Action::Set;
                let earlier = latest.insert(step.record().scope(), is_set.then_some(step.id)).flatten();
                is_set && earlier.is_some_and(|id| id != step.id)
            })
        });
        file_of(conflicting?[0]).map(|file| file as usize)
    }

    /// The notes on the files, once every group has been taken.
    pub fn finish(mut self) -> Result<Vec<String>, StoreError> {
        let (count, first) = self.conflicts;
        if count > 0 {
            let places: Vec<_> = first.iter().map(|(pattern, file)| (pattern.key, *file)).collect();
            let lines = self.lines.lines_of(&places).at(&self.scratch_directory)?;
            let describe = |((pattern, file), lines): (&(Pattern, usize), Sighting)| {
                format!("{pattern} in {} {lines}", self.files.get(*file).map_or("", String::as_str))
            };
            let examples: Vec<String> = first.iter().zip(lines).map(describe).collect();
            self.notes.push(format!(
                "warning: {count} number(s) have duplicate rows that conflict, and the later row is used: {}",
                examples.join("; ")
            ));
        }
        Ok(self.notes)
    }
}
