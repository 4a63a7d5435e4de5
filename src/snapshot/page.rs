//! A page holds the numbers or prefixes among 65,536 consecutive keys, and the
//! directory is a hash table of pages. A lookup touches one directory slot, one
//! place in the page's key set, and one packed cell index.

use super::format::{read, read_u64};

pub const PAGE_SHIFT: u32 = 16;
pub const SLOT_BYTES: usize = 16;

/// A group is a 16-bit count of the keys before it and a bitmap of this many keys.
const GROUP_KEYS: usize = 112;
const GROUP_BYTES: usize = 16;
const BITMAP_BYTES: usize = (1usize << PAGE_SHIFT).div_ceil(GROUP_KEYS) * GROUP_BYTES;
/// Near where a bitmap becomes smaller than a sorted array.
const BITMAP_FROM: usize = 4096;

/// One directory entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Page {
    /// The keys' upper bits. Never 0, since a key holds a length.
    pub id: u64,
    count: usize,
    /// Bits per cell index.
    width: u32,
    offset: u64,
}

impl Page {
    /// Encodes `entries`, the sorted lower bits of keys with their cells, for a place at `offset`.
    pub fn write(id: u64, entries: &[(u16, u32)], offset: u64, out: &mut Vec<u8>) -> Self {
        let width = u32::BITS - entries.iter().fold(0, |all, entry| all | entry.1).leading_zeros();
        let mut offset = offset;
        if entries.len() >= BITMAP_FROM {
            // A group then never straddles two cache lines.
            let aligned = offset.next_multiple_of(GROUP_BYTES as u64);
            out.resize(out.len() + (aligned - offset) as usize, 0);
            offset = aligned;
            write_bitmap(entries, out);
        } else {
            out.extend(entries.iter().flat_map(|entry| entry.0.to_le_bytes()));
        }
        let (mut pending, mut pending_bits) = (0u64, 0);
        for &(_, cell) in entries {
            pending |= u64::from(cell) << pending_bits;
            pending_bits += width;
            if pending_bits >= 32 {
                out.extend_from_slice(&(pending as u32).to_le_bytes());
                (pending, pending_bits) = (pending >> 32, pending_bits - 32);
            }
        }
        out.extend_from_slice(&pending.to_le_bytes()[..pending_bits.div_ceil(8) as usize]);
        Self { id, count: entries.len(), width, offset }
    }

    /// The cell of `key`, if this page holds it.
    #[inline(always)]
    pub fn find(&self, file: &[u8], key: u64) -> Option<u32> {
        let bytes = file.get(self.offset as usize..)?;
        self.cell_at(bytes, self.rank(bytes, key)?)
    }

    /// Where in the key set the key is most likely to be.
    #[inline(always)]
    pub fn first_read<'a>(&self, file: &'a [u8], key: u64) -> Option<&'a u8> {
        let in_bitmap = usize::from(key as u16) / GROUP_KEYS * GROUP_BYTES;
        let in_array = 2 * likely_rank(key as u16, self.count);
        file.get(self.offset as usize..)?.get(if self.count >= BITMAP_FROM { in_bitmap } else { in_array })
    }

    /// The two cache lines that are most likely to settle whether it holds the key, and with which cell.
    #[inline(always)]
    pub fn first_reads<'a>(&self, file: &'a [u8], key: u64) -> Option<[&'a u8; 2]> {
        let (bytes, rank) = (file.get(self.offset as usize..)?, likely_rank(key as u16, self.count));
        if self.count >= BITMAP_FROM {
            Some([self.first_read(file, key)?, bytes.get(BITMAP_BYTES + rank * self.width as usize / 8)?])
        } else {
            let (first, last) = (rank.saturating_sub(LINE_KEYS / 2), rank + LINE_KEYS / 2 - 1);
            Some([bytes.get(2 * first)?, bytes.get(2 * last)?])
        }
    }

    /// What [`Self::find`] reads last.
    #[inline(always)]
    pub fn last_read<'a>(&self, file: &'a [u8], key: u64) -> Option<&'a u8> {
        let bytes = file.get(self.offset as usize..)?;
        bytes.get(self.key_set_bytes() + self.rank(bytes, key)? * self.width as usize / 8)
    }

    /// How many of the page's keys come before this one, if it holds it.
    #[inline(always)]
    fn rank(&self, bytes: &[u8], key: u64) -> Option<usize> {
        let low = key as u16;
        if self.count >= BITMAP_FROM {
            let group = u128::from_le_bytes(read(bytes, usize::from(low) / GROUP_KEYS * GROUP_BYTES)?);
            // Shifts the key's bit to the top, which leaves only the earlier keys below it.
            let up_to_key = group >> 16 << (127 - usize::from(low) % GROUP_KEYS);
            (up_to_key >> 127 == 1).then(|| usize::from(group as u16) + up_to_key.count_ones() as usize - 1)
        } else {
            search(bytes.get(..2 * self.count)?.as_chunks().0, low)
        }
    }

    /// Whether it holds a key from `first` to `last`, a span that overlaps it.
    pub fn has_key_within(&self, file: &[u8], first: u64, last: u64) -> bool {
        let start = self.id << PAGE_SHIFT;
        let [first, last] = [first, last].map(|key| key.saturating_sub(start).min(u16::MAX.into()) as usize);
        let key_set = file
            .get(self.offset as usize..)
            .and_then(|bytes| bytes.get(..self.key_set_bytes()))
            .unwrap_or_default();
        if self.count < BITMAP_FROM {
            let (lows, low) =
                (key_set.as_chunks::<2>().0, |bytes: &[u8; 2]| usize::from(u16::from_le_bytes(*bytes)));
            return lows
                .get(lows.partition_point(|bytes| low(bytes) < first))
                .is_some_and(|bytes| low(bytes) <= last);
        }
        let mut groups = key_set
            .as_chunks::<GROUP_BYTES>()
            .0
            .iter()
            .enumerate()
            .take(last / GROUP_KEYS + 1)
            .skip(first / GROUP_KEYS);
        groups.any(|(index, group)| {
            let from = first.max(index * GROUP_KEYS);
            let bits = u128::from_le_bytes(*group) >> (16 + from % GROUP_KEYS);
            bits != 0 && from + bits.trailing_zeros() as usize <= last
        })
    }

    /// Every key with its cell, in order.
    pub fn entries(&self, file: &[u8]) -> Option<Vec<(u64, u32)>> {
        let bytes = file.get(self.offset as usize..)?;
        let key_set = bytes.get(..self.key_set_bytes())?;
        let mut lows = Vec::with_capacity(self.count);
        if self.count >= BITMAP_FROM {
            for (index, group) in key_set.as_chunks::<GROUP_BYTES>().0.iter().enumerate() {
                let mut bits = u128::from_le_bytes(*group) >> 16;
                while bits != 0 {
                    lows.push((index * GROUP_KEYS) as u64 + u64::from(bits.trailing_zeros()));
                    bits &= bits - 1;
                }
            }
        } else {
            lows.extend(key_set.as_chunks::<2>().0.iter().map(|low| u64::from(u16::from_le_bytes(*low))));
        }
        let entry =
            |(rank, low): (usize, u64)| Some((self.id << PAGE_SHIFT | low, self.cell_at(bytes, rank)?));
        lows.into_iter().enumerate().map(entry).collect()
    }

    fn key_set_bytes(&self) -> usize {
        if self.count >= BITMAP_FROM { BITMAP_BYTES } else { 2 * self.count }
    }

    /// The read may run past the page; the directory always follows, so it stays inside the file.
    #[inline(always)]
    fn cell_at(&self, bytes: &[u8], rank: usize) -> Option<u32> {
        let bit = rank * self.width as usize;
        let word = read_u64(bytes, self.key_set_bytes() + bit / 8)?;
        Some((word >> (bit % 8) & ((1 << self.width) - 1)) as u32)
    }

    fn to_slot(self) -> [u8; SLOT_BYTES] {
        let summary = self.id << 24 | u64::from(self.width) << 16 | (self.count - 1) as u64;
        (u128::from(self.offset) << 64 | u128::from(summary)).to_le_bytes()
    }

    #[inline(always)]
    fn from_slot(slot: &[u8; SLOT_BYTES]) -> Option<Self> {
        let slot = u128::from_le_bytes(*slot);
        let summary = slot as u64;
        (summary != 0).then(|| Self {
            id: summary >> 24,
            count: usize::from(summary as u16) + 1,
            width: u32::from((summary >> 16) as u8).min(32),
            offset: (slot >> 64) as u64,
        })
    }
}

/// How many keys of an array fill a cache line.
const LINE_KEYS: usize = 32;

/// Where a key would be among `count` that are evenly spread.
#[inline(always)]
fn likely_rank(low: u16, count: usize) -> usize {
    (usize::from(low) * count) >> PAGE_SHIFT
}

/// A binary search of a whole array would wait for one cache line after another. This one tries first the line's
/// worth of keys where an even spread would put the key, and then the line next to it.
#[inline(always)]
fn search(lows: &[[u8; 2]], low: u16) -> Option<usize> {
    let value = |bytes: &[u8; 2]| u16::from_le_bytes(*bytes);
    let last_start = lows.len().saturating_sub(LINE_KEYS);
    let mut start = likely_rank(low, lows.len()).saturating_sub(LINE_KEYS / 2).min(last_start);
    for _ in 0..2 {
        let Some(line) = lows.get(start..).and_then(<[_]>::first_chunk::<LINE_KEYS>) else { break };
        if low < value(&line[0]) {
            start = start.saturating_sub(LINE_KEYS - 1);
        } else if low > value(&line[LINE_KEYS - 1]) {
            start = (start + LINE_KEYS - 1).min(last_start);
        } else {
            // With no branch, this becomes a few vector instructions.
            let before = usize::from(line.iter().map(|key| u16::from(value(key) < low)).sum::<u16>());
            return (value(line.get(before)?) == low).then_some(start + before);
        }
    }
    lows.binary_search_by_key(&low, value).ok()
}

fn write_bitmap(entries: &[(u16, u32)], out: &mut Vec<u8>) {
    let mut groups = [0u128; BITMAP_BYTES / GROUP_BYTES];
    for &(low, _) in entries {
        groups[usize::from(low) / GROUP_KEYS] |= 1 << (usize::from(low) % GROUP_KEYS);
    }
    let mut before = 0u16;
    for bits in groups {
        out.extend_from_slice(&(bits << 16 | u128::from(before)).to_le_bytes());
        before = before.wrapping_add(bits.count_ones() as u16);
    }
}

/// The slots to try for a page, in order. `slots` is a power of two.
#[inline(always)]
fn probes(id: u64, slots: usize) -> impl Iterator<Item = usize> {
    let first = (id.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize;
    (0..slots).map(move |step| (first + step) & (slots - 1))
}

/// The directory of `pages`, at most half full.
pub fn write_directory(pages: &[Page]) -> Vec<[u8; SLOT_BYTES]> {
    let mut slots = vec![[0; SLOT_BYTES]; (2 * pages.len()).next_power_of_two()];
    for page in pages {
        if let Some(free) = probes(page.id, slots.len()).find(|&at| slots[at] == [0; SLOT_BYTES]) {
            slots[free] = page.to_slot();
        }
    }
    slots
}

#[inline(always)]
pub fn find_page(directory: &[[u8; SLOT_BYTES]], key: u64) -> Option<Page> {
    let id = key >> PAGE_SHIFT;
    probes(id, directory.len()).map_while(|at| Page::from_slot(directory.get(at)?)).find(|page| page.id == id)
}

/// What [`find_page`] reads first.
#[inline(always)]
pub fn first_slot(directory: &[[u8; SLOT_BYTES]], key: u64) -> Option<&u8> {
    directory.get(probes(key >> PAGE_SHIFT, directory.len()).next()?)?.first()
}

pub fn sorted_pages(directory: &[[u8; SLOT_BYTES]]) -> Vec<Page> {
    let mut pages: Vec<Page> = directory.iter().filter_map(Page::from_slot).collect();
    pages.sort_unstable();
    pages
}
