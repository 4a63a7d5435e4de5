//! Ranges, which may nest and overlap, as a sorted array read as an interval tree:
//! the middle entry of any span knows the highest last number in that span.

use super::Pattern;
use super::format::read_u64;

pub const RANGE_BYTES: usize = 32;

#[derive(Clone, Copy, Debug)]
pub struct Ranges<'a>(pub &'a [[u8; RANGE_BYTES]]);

impl<'a> Ranges<'a> {
    /// Calls `visit` with each range that contains the number with this range key, and its cell.
    pub fn containing(self, key: u64, visit: &mut impl FnMut(Pattern, u32)) {
        let (before, from_middle) = self.0.split_at(self.0.len() / 2);
        let Some((middle, after)) = from_middle.split_first() else { return };
        if read_u64(middle, 16).is_none_or(|reach| reach < key) {
            return;
        }
        Ranges(before).containing(key, visit);
        let (range, cell) = decode(middle);
        if range.key <= key {
            if key <= range.last_key {
                visit(range, cell);
            }
            Ranges(after).containing(key, visit);
        }
    }

    /// Whether any range holds a key from `first` to `last`.
    pub fn overlap(self, first: u64, last: u64) -> bool {
        let (before, from_middle) = self.0.split_at(self.0.len() / 2);
        from_middle.split_first().is_some_and(|(middle, after)| {
            let range = decode(middle).0;
            read_u64(middle, 16).is_some_and(|reach| reach >= first)
                && (Ranges(before).overlap(first, last)
                    || range.key <= last && (range.last_key >= first || Ranges(after).overlap(first, last)))
        })
    }

    pub fn find(self, range: Pattern) -> Option<u32> {
        let at = self.0.binary_search_by_key(&range, |entry| decode(entry).0).ok()?;
        Some(decode(&self.0[at]).1)
    }

    pub fn entries(self) -> impl Iterator<Item = (Pattern, u32)> + use<'a> {
        self.0.iter().map(decode)
    }
}

fn decode(entry: &[u8; RANGE_BYTES]) -> (Pattern, u32) {
    let word = |at| read_u64(entry, at).unwrap_or(0);
    (Pattern { key: word(0), last_key: word(8) }, word(24) as u32)
}

/// Encodes sorted ranges into `out`, and returns the highest last key among them.
pub fn write(ranges: &[(Pattern, u32)], out: &mut [[u8; RANGE_BYTES]]) -> u64 {
    let middle = ranges.len() / 2;
    let Some(&(range, cell)) = ranges.get(middle) else { return 0 };
    let reach = write(&ranges[..middle], &mut out[..middle])
        .max(write(&ranges[middle + 1..], &mut out[middle + 1..]))
        .max(range.last_key);
    for (slot, word) in
        out[middle].chunks_exact_mut(8).zip([range.key, range.last_key, reach, u64::from(cell)])
    {
        slot.copy_from_slice(&word.to_le_bytes());
    }
    reach
}
