//! The rows of a build or a delta: gathered in any order, and handed back
//! pattern by pattern in the order in which they take effect.

use std::io;
use std::iter::Peekable;
use std::path::{Path, PathBuf};

use super::error::At;
use super::sorter::{Sorted, Sorter};
use super::timeline::without_old_dates;
use super::{Action, Source, StoreError};
use crate::snapshot::{ALWAYS, Interner, MAX_RANGES, Pattern, PatternKind, Record, Records, Timestamp};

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

#[derive(Debug)]
pub struct Changes {
    scratch_directory: PathBuf,
    pub(super) now: Timestamp,
    pub(super) sources: Vec<Source>,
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
            sources: Vec::new(),
            rows: 0,
            interned: Interner::default(),
            encoded: Vec::new(),
            ranges: Vec::new(),
        }
    }

    pub fn push(&mut self, row: &Row) -> Result<RowContent, StoreError> {
        let content = self.intern(row).at(&self.scratch_directory)?;
        self.push_again(row.pattern, content).map(|()| content)
    }

    /// Adds a row that differs from an earlier one of this file only in its pattern.
    #[inline]
    pub fn push_again(&mut self, pattern: Pattern, content: RowContent) -> Result<(), StoreError> {
        self.rows += 1;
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
        let record = match action {
            Action::Set => *given,
            _ => Record {
                tenant: given.tenant,
                caller: given.caller,
                valid_from: given.valid_from,
                deleted: true,
                ..Record::default()
            },
        };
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
        }
        Ok(Some((pattern, Group { interned: &self.interned, payloads: &self.group })))
    }
}
