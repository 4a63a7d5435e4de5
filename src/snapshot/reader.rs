//! A mapped snapshot file. Every read is bounds-checked, so no content can crash
//! a lookup; [`Snapshot::check`] is what keeps a damaged file from giving wrong answers.

use std::fs::File;
use std::path::Path;
use std::sync::OnceLock;

use arrayvec::ArrayVec;
use memmap2::{Advice, Mmap, MmapMut};
use twox_hash::XxHash3_64;

use super::format::{HEADER_BYTES, Header, read};
use super::page::{self, PAGE_SHIFT, SLOT_BYTES};
use super::prefetch::prefetch;
use super::ranges::Ranges;
use super::{Pattern, PatternKind, Records, SnapshotError, Writer};
use crate::number::Number;
use crate::vectors::Vectors;

/// The most numbers that are prefetched at once.
pub const PREFETCH_BATCH: usize = 64;

#[derive(Debug)]
pub struct Snapshot {
    file: Mmap,
    pub(super) header: Header,
    id: u64,
    page_index: OnceLock<PageIndex>,
}

/// The sorted ids of the pages, for questions about spans of keys, which the hashed directory cannot answer.
#[derive(Debug)]
pub(super) struct PageIndex {
    pub ids: Box<[u64]>,
    /// Bit n is set if some number, some prefix or some range has n digits.
    pub lengths: [u16; 3],
}

/// A pattern and its cell.
pub type Entry<'a> = (Pattern, &'a [u8]);

impl Snapshot {
    /// Maps a file and checks its header only.
    pub fn open(path: &Path) -> Result<Self, SnapshotError> {
        Self::map(&File::open(path)?)
    }

    #[allow(unsafe_code)]
    pub fn map(file: &File) -> Result<Self, SnapshotError> {
        // SAFETY: a snapshot is written once under a temporary name, made read-only, and then
        // only ever unlinked, so the mapped bytes do not change while they are borrowed.
        Self::of(unsafe { Mmap::map(file) }?)
    }

    /// One with no entries, and no file.
    pub fn empty() -> Result<Self, SnapshotError> {
        let mut bytes = std::io::Cursor::new(Vec::new());
        Writer::new(&mut bytes)?.finish()?;
        let mut memory = MmapMut::map_anon(bytes.get_ref().len())?;
        memory.copy_from_slice(bytes.get_ref());
        Self::of(memory.make_read_only()?)
    }

    fn of(file: Mmap) -> Result<Self, SnapshotError> {
        let (header, id) = Header::decode(&file)?;
        Ok(Self { file, header, id, page_index: OnceLock::new() })
    }

    /// Checks the body's checksum and every cell. Reading it all also faults the file in.
    pub fn check(&self) -> Result<(), SnapshotError> {
        // Only an optimisation: where the kernel is too old for it, the checksum takes the faults.
        let _ = self.file.advise(Advice::PopulateRead);
        if XxHash3_64::oneshot(&self.file[HEADER_BYTES..]) != self.header.body_checksum {
            return Err(SnapshotError::Damaged("the checksum does not match"));
        }
        let is_sound = |id| {
            self.cell(id).is_some_and(|cell| {
                let mut records = Records(cell);
                records.all(|record| record.is_sound()) && records.0.is_empty()
            })
        };
        if !(0..self.distinct_cells()).all(is_sound) {
            return Err(SnapshotError::Damaged("an answer in it is not well formed"));
        }
        Ok(())
    }

    /// Beyond [`Self::check`], walks every entry and finds it again as a lookup would.
    pub fn verify(&self) -> Result<(), SnapshotError> {
        self.check()?;
        let (mut count, mut previous) = (0, None);
        for (pattern, cell) in self.entries() {
            let mut stabbed = pattern.kind() != PatternKind::Range;
            if !stabbed {
                self.ranges().containing(pattern.last_key, &mut |range, _| stabbed |= range == pattern);
            }
            if previous >= Some(pattern)
                || pattern.first().is_none()
                || !stabbed
                || self.get(pattern) != Some(cell)
            {
                return Err(SnapshotError::Damaged("its index does not lead to its own entries"));
            }
            (count, previous) = (count + 1, Some(pattern));
        }
        if count != self.header.patterns {
            return Err(SnapshotError::Damaged("it holds fewer or more entries than its header says"));
        }
        Ok(())
    }

    /// Identifies the content.
    pub fn id(&self) -> u64 {
        self.id
    }

    pub fn patterns(&self) -> u64 {
        self.header.patterns
    }

    /// It has no prefix and no range.
    #[inline(always)]
    pub(super) fn has_only_numbers(&self) -> bool {
        self.header.prefix_lengths == 0 && self.header.ranges_at == self.header.cell_bounds_at
    }

    pub fn file_bytes(&self) -> u64 {
        self.header.file_length
    }

    /// The cell stored for exactly this pattern.
    #[inline(always)]
    pub fn get(&self, pattern: Pattern) -> Option<&[u8]> {
        if pattern.kind() == PatternKind::Range {
            return self.get_range(pattern);
        }
        Vectors::with_widest(
            #[inline(always)]
            move |_| {
                self.cell(page::find_page(self.directory(), pattern.key)?.find(&self.file, pattern.key)?)
            },
        )
    }

    fn get_range(&self, range: Pattern) -> Option<&[u8]> {
        self.cell(self.ranges().find(range)?)
    }

    /// Brings into the cache what a lookup of each number will read. A lookup waits for two misses, one after
    /// the other; here all the numbers' first misses overlap, and then all their second ones.
    #[inline(always)]
    pub fn prefetch<T>(&self, items: impl Iterator<Item = T>, number_in: impl Fn(T) -> Option<Number>) {
        let (directory, file, mut pages) =
            (self.directory(), &self.file[..], ArrayVec::<_, PREFETCH_BATCH>::new());
        for item in items {
            let Some(number) = number_in(item) else { continue };
            let key = Pattern::number(&number).key;
            if let Some(page) = page::find_page(directory, key) {
                page.first_read(file, key).into_iter().for_each(prefetch);
                let _ = pages.try_push((key, page));
            }
        }
        for (key, page) in &pages {
            page.last_read(file, *key).into_iter().for_each(prefetch);
        }
    }

    /// The same for a list, whose directory is not in the cache either, and which may hold prefixes.
    #[inline(always)]
    pub fn prefetch_matches(&self, numbers: &[Number]) {
        /// A lookup most often ends at one of the longest.
        const PREFIXES_TRIED: usize = 3;
        let (directory, file) = (self.directory(), &self.file[..]);
        let mut keys = ArrayVec::<u64, { (1 + PREFIXES_TRIED) * PREFETCH_BATCH }>::new();
        for own in numbers.iter().map(Pattern::number) {
            let _ = keys.try_push(own.key);
            let mut lengths = u32::from(self.header.prefix_lengths) & ((2 << own.length()) - 1);
            for _ in 0..PREFIXES_TRIED {
                let Some(digits) = lengths.checked_ilog2() else { break };
                lengths ^= 1 << digits;
                let _ = keys.try_push(own.prefix_of(digits as usize).key);
            }
        }
        keys.iter().filter_map(|&key| page::first_slot(directory, key)).for_each(prefetch);
        for &key in &keys {
            let Some(first) = page::find_page(directory, key).and_then(|page| page.first_reads(file, key))
            else {
                continue;
            };
            first.into_iter().for_each(prefetch);
        }
    }

    /// Every pattern with its cell, in order.
    pub fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        page::sorted_pages(self.directory())
            .into_iter()
            .flat_map(|page| page.entries(&self.file).unwrap_or_default())
            .map(|(key, cell)| (Pattern::from_key(key), cell))
            .chain(self.ranges().entries())
            .filter_map(|(pattern, cell)| Some((pattern, self.cell(cell)?)))
    }

    #[inline]
    pub(super) fn ranges(&self) -> Ranges<'_> {
        Ranges(self.section(self.header.ranges_at, self.header.cell_bounds_at).as_chunks().0)
    }

    #[inline(always)]
    pub(super) fn cell(&self, id: u32) -> Option<&[u8]> {
        let bounds = u64::from_le_bytes(read(self.cell_bounds(), 4 * id as usize)?);
        self.section(self.header.cells_at, self.header.file_length)
            .get(bounds as u32 as usize..(bounds >> 32) as usize)
    }

    /// Each distinct cell.
    pub fn cells(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.distinct_cells()).filter_map(|id| self.cell(id))
    }

    fn distinct_cells(&self) -> u32 {
        (self.cell_bounds().len() / 4).saturating_sub(1) as u32
    }

    fn cell_bounds(&self) -> &[u8] {
        self.section(self.header.cell_bounds_at, self.header.cells_at)
    }

    /// Built on first use.
    pub(super) fn page_index(&self) -> &PageIndex {
        self.page_index.get_or_init(|| {
            let ids: Box<[u64]> = page::sorted_pages(self.directory()).iter().map(|page| page.id).collect();
            let firsts = ids
                .iter()
                .map(|id| Pattern::from_key(id << PAGE_SHIFT))
                .chain(self.ranges().entries().map(|range| range.0));
            let mut lengths = [0; 3];
            firsts.for_each(|pattern| lengths[pattern.kind() as usize] |= 1 << pattern.length());
            PageIndex { ids, lengths }
        })
    }

    /// The whole file.
    pub fn bytes(&self) -> &[u8] {
        &self.file
    }

    pub(super) fn directory(&self) -> &[[u8; SLOT_BYTES]] {
        self.section(self.header.directory_at, self.header.ranges_at).as_chunks().0
    }

    /// `Header::decode` has checked that the sections are in order and inside the file.
    #[inline]
    fn section(&self, start: u64, end: u64) -> &[u8] {
        &self.file[start as usize..end as usize]
    }
}
