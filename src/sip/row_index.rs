//! One vector pass over a run of plain header rows, which notes those that may have a [`HeaderKind`] and skips the rest.
//!
//! A plain row is one line that ends in CRLF, with a short name, no blank before its colon, and no control
//! character. Nearly all rows are. [`super::Headers`] reads any row, and takes over where a run ends.

use super::header::{Header, HeaderKind};
use crate::vectors::{Vectors, WINDOW_BYTES};

/// A run ends when it has this many rows that may be known.
const MAX_ROWS: usize = 16;
/// Far longer than any row but a few, such as a STIR Identity.
const LONGEST_LINE: usize = 4096;
/// The colon is among the first this many bytes of a plain row.
const NAME_BYTES: u32 = 32;

/// For each first byte, a bit for the length of each known name that starts with it.
const KNOWN_LENGTHS: [u32; 256] = {
    // A row with no name is known too, as a fault.
    let (mut lengths, mut at) = ([1; 256], 0);
    while at < HeaderKind::NAMES.len() {
        let name = HeaderKind::NAMES[at].as_bytes();
        lengths[name[0] as usize] |= 1 << name.len();
        lengths[name[0].to_ascii_uppercase() as usize] |= 1 << name.len();
        at += 1;
    }
    lengths
};

#[derive(Clone, Copy, Debug, Default)]
struct Row {
    /// The bytes from its start to the end of the text.
    left: u32,
    name_bytes: u16,
    /// Without its CRLF.
    line_bytes: u16,
}

#[derive(Debug, Default)]
pub struct RowIndex {
    rows: [Row; MAX_ROWS],
    count: usize,
}

impl RowIndex {
    /// Indexes the run that opens `text`, and returns what follows it.
    #[inline]
    pub fn fill<'a>(&mut self, text: &'a [u8]) -> &'a [u8] {
        Vectors::with_widest(
            #[inline(always)]
            |vectors| self.fill_with(vectors, text),
        )
    }

    #[inline(always)]
    fn fill_with<'a>(&mut self, vectors: Vectors, mut rest: &'a [u8]) -> &'a [u8] {
        let mut count = 0;
        // The byte after a row shows whether it is folded, so a little more than a window is read.
        while let (Some(mut bytes), Some(row)) =
            (rest.first_chunk::<{ WINDOW_BYTES + 2 }>(), self.rows.get_mut(count))
        {
            let name_bytes = vectors.early_colons(window_of(bytes)).trailing_zeros();
            if name_bytes == NAME_BYTES || bytes[name_bytes.wrapping_sub(1) as usize % 32] == b' ' {
                break;
            }
            let is_known = KNOWN_LENGTHS[usize::from(bytes[0])] >> name_bytes & 1;
            let (mut tail, mut controls) = (rest, vectors.controls(window_of(bytes)));
            if controls.trailing_zeros() < name_bytes {
                break;
            }
            while controls == 0 && rest.len() - tail.len() < LONGEST_LINE {
                let Some(next) = tail[WINDOW_BYTES..].first_chunk() else { break };
                (tail, bytes, controls) = (&tail[WINDOW_BYTES..], next, vectors.controls(window_of(next)));
            }
            let at = controls.trailing_zeros() as usize % WINDOW_BYTES;
            if bytes[at..at + 2] != *b"\r\n" || matches!(bytes[at + 2], b' ' | b'\t') {
                break;
            }
            let line_bytes = rest.len() - tail.len() + at;
            *row =
                Row { left: rest.len() as u32, name_bytes: name_bytes as u16, line_bytes: line_bytes as u16 };
            (count, rest) = (count + is_known as usize, &tail[at + 2..]);
        }
        self.count = count;
        rest
    }

    /// Each row with all that follows it. `text` is what was indexed.
    #[inline(always)]
    pub fn rows<'a>(&self, text: &'a [u8]) -> impl Iterator<Item = (Header<'a>, &'a [u8])> {
        self.rows[..self.count.min(MAX_ROWS)].iter().map_while(move |row| {
            let (name_bytes, line_bytes) = (usize::from(row.name_bytes), usize::from(row.line_bytes));
            let (row, rest) =
                text.get(text.len().wrapping_sub(row.left as usize)..)?.split_at_checked(line_bytes + 2)?;
            let (with_colon, after_colon) = row[..line_bytes].split_at_checked(name_bytes + 1)?;
            Some((Header { kind: HeaderKind::of(&with_colon[..name_bytes]), after_colon, row }, rest))
        })
    }
}

#[inline(always)]
fn window_of(bytes: &[u8; WINDOW_BYTES + 2]) -> &[u8; WINDOW_BYTES] {
    let [window @ .., _, _] = bytes;
    window
}

#[cfg(test)]
mod tests {
    use super::super::Headers;
    use super::*;

    #[test]
    fn the_index_has_just_the_known_rows_that_reading_each_row_finds() {
        let odd =
            [":", " ", "\t", "\r\n", "\r\n ", "\r", "\n", "\0", "é", "X", "-A-Long-Name-Of-Some-Vendor"];
        let (mut random, mut indexed) = (fastrand::Rng::with_seed(8), 0);
        for _ in 0..5000 {
            let mut text = String::new();
            for _ in 0..random.usize(..40) {
                let name = random
                    .choice(HeaderKind::NAMES.iter().chain(&["allow", "contact"]).collect::<Vec<_>>())
                    .unwrap();
                let name = if random.bool() { name.to_uppercase() } else { name.to_string() };
                for part in [&name, ": ", &"v".repeat(random.usize(..150)), "\r\n"] {
                    text.extend(random.choice(odd).filter(|_| random.u8(..60) == 0));
                    text += part;
                }
            }
            let is_known = |header: &Header| header.kind != HeaderKind::Other;
            for fill in [RowIndex::fill, fill_portably] {
                let mut index = RowIndex::default();
                let run = &text.as_bytes()[..text.len() - fill(&mut index, text.as_bytes()).len()];
                let (mut headers, mut expected) = (Headers::new(text.as_bytes()), Vec::new());
                while text.len() - headers.rest.len() < run.len() {
                    expected.push(headers.next().unwrap());
                }
                assert_eq!(
                    (text.len() - headers.rest.len(), headers.folded, headers.bad_line_end),
                    (run.len(), false, false)
                );
                expected.retain(is_known);
                let found: Vec<_> = index.rows(text.as_bytes()).map(|row| row.0).filter(is_known).collect();
                assert_eq!(format!("{found:?}"), format!("{expected:?}"), "{text:?}");
                indexed += found.len();
            }
        }
        assert!(indexed > 20_000, "{indexed}");
    }

    fn fill_portably<'a>(index: &mut RowIndex, text: &'a [u8]) -> &'a [u8] {
        index.fill_with(Vectors::PORTABLE, text)
    }
}
