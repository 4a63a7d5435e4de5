//! The line that each row of a change came from. The sort does not carry it, since it is wanted only for the few
//! rows that turn out to disagree, so the keys are kept in the order in which they were read.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, Write};
use std::path::Path;

use super::Sighting;

/// An entry is a row's key, or one of these, which no key has.
const NEXT_LINE: u64 = 1 << 63;
const END_OF_FILE: u64 = 1 << 62;
const BUFFERED_ENTRIES: usize = 16 << 10;
/// Later rows get no line, so that the largest builds need no more than 2 GB for this.
const MAX_ENTRIES: u64 = 250_000_000;

#[derive(Debug, Default)]
pub(super) struct LineIndex {
    buffered: Vec<[u8; 8]>,
    earlier: Option<File>,
    written: u64,
    next_line: u64,
}

impl LineIndex {
    #[inline]
    pub fn go_to(&mut self, line: u64) {
        if line != self.next_line {
            self.buffered.push((NEXT_LINE | line).to_le_bytes());
            self.next_line = line;
        }
    }

    #[inline]
    pub fn push(&mut self, key: u64, scratch_directory: &Path) -> io::Result<()> {
        self.buffered.push(key.to_le_bytes());
        self.next_line += 1;
        if self.buffered.len() < BUFFERED_ENTRIES { Ok(()) } else { self.flush(scratch_directory) }
    }

    pub fn end_file(&mut self) {
        self.buffered.push(END_OF_FILE.to_le_bytes());
    }

    fn flush(&mut self, scratch_directory: &Path) -> io::Result<()> {
        if self.written < MAX_ENTRIES {
            let file = match &mut self.earlier {
                Some(file) => file,
                none => none.insert(tempfile::tempfile_in(scratch_directory)?),
            };
            file.write_all(self.buffered.as_flattened())?;
        }
        self.written += self.buffered.drain(..).len() as u64;
        Ok(())
    }

    /// The lines of each key in its file, which counts from 0.
    pub fn lines_of(&mut self, wanted: &[(u64, usize)]) -> io::Result<Vec<Sighting>> {
        let (mut found, mut file, mut line) = (vec![Sighting::default(); wanted.len()], 0, 0);
        let mut visit = |entry: [u8; 8]| match u64::from_le_bytes(entry) {
            END_OF_FILE => file += 1,
            entry if entry & NEXT_LINE != 0 => line = entry ^ NEXT_LINE,
            key => {
                wanted.iter().position(|&place| place == (key, file)).inspect(|&at| found[at].add(line));
                line += 1;
            }
        };
        if let Some(earlier) = &mut self.earlier {
            let entries = earlier.stream_position()? / 8;
            earlier.rewind()?;
            let (mut earlier, mut entry) = (BufReader::new(earlier), [0; 8]);
            (0..entries).try_for_each(|_| earlier.read_exact(&mut entry).map(|()| visit(entry)))?;
        }
        self.buffered.iter().copied().filter(|_| self.written < MAX_ENTRIES).for_each(visit);
        Ok(found)
    }
}
