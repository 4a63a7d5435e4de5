//! Streams sorted patterns into a snapshot file. Memory grows with the distinct
//! cells, the pages and the ranges, never with the count of numbers.

use std::hash::Hasher;
use std::io::{self, Seek, SeekFrom, Write};

use twox_hash::XxHash3_64;

use super::format::{HAS_BARS, HAS_CALLERS, HEADER_BYTES, Header};
use super::page::{self, PAGE_SHIFT, Page};
use super::ranges::{self, RANGE_BYTES};
use super::{Interner, Pattern, PatternKind, Records};

/// Ranges are held in memory while a file is written.
pub const MAX_RANGES: usize = 20_000_000;

const FLUSH_BYTES: usize = 1 << 20;

pub struct Writer<W> {
    output: W,
    header: Header,
    checksum: XxHash3_64,
    /// Bytes that follow the `flushed` ones.
    pending: Vec<u8>,
    flushed: u64,
    previous: Option<Pattern>,
    open_page: Vec<(u16, u32)>,
    pages: Vec<Page>,
    ranges: Vec<(Pattern, u32)>,
    cells: Interner,
}

impl<W: Write + Seek> Writer<W> {
    pub fn new(mut output: W) -> io::Result<Self> {
        output.write_all(&[0; HEADER_BYTES])?;
        Ok(Self {
            output,
            header: Header { version: 1, ..Header::default() },
            checksum: XxHash3_64::new(),
            pending: Vec::new(),
            flushed: HEADER_BYTES as u64,
            previous: None,
            open_page: Vec::new(),
            pages: Vec::new(),
            ranges: Vec::new(),
            cells: Interner::default(),
        })
    }

    /// Adds a pattern, which must sort after every earlier one.
    pub fn push(&mut self, pattern: Pattern, cell: &[u8]) -> io::Result<()> {
        let cell = self.intern(cell)?;
        self.push_interned(pattern, cell)
    }

    pub fn intern(&mut self, cell: &[u8]) -> io::Result<u32> {
        self.cells.intern(cell)
    }

    /// [`Self::push`] for a cell that [`Self::intern`] has numbered.
    #[inline]
    pub fn push_interned(&mut self, pattern: Pattern, cell: u32) -> io::Result<()> {
        if let Some(previous) = self.previous {
            if previous >= pattern {
                return Err(io::Error::other(format!("{pattern} is out of order after {previous}")));
            }
            if previous.key >> PAGE_SHIFT != pattern.key >> PAGE_SHIFT {
                self.close_page()?;
            }
        }
        self.previous = Some(pattern);
        self.header.patterns += 1;
        match pattern.kind() {
            PatternKind::Range if self.ranges.len() == MAX_RANGES => {
                return Err(io::Error::other(format!("a table holds at most {MAX_RANGES} ranges")));
            }
            PatternKind::Range => self.ranges.push((pattern, cell)),
            PatternKind::Number => self.open_page.push((pattern.key as u16, cell)),
            PatternKind::Prefix => {
                self.header.prefix_lengths |= 1 << pattern.length();
                self.open_page.push((pattern.key as u16, cell));
            }
        }
        Ok(())
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.close_page()?;
        let padding = self.position().next_multiple_of(64) - self.position();
        self.pending.resize(self.pending.len() + padding as usize, 0);

        self.header.directory_at = self.section(page::write_directory(&self.pages).as_flattened())?;
        let mut tree = vec![[0; RANGE_BYTES]; self.ranges.len()];
        ranges::write(&self.ranges, &mut tree);
        self.header.ranges_at = self.section(tree.as_flattened())?;
        let cells = std::mem::take(&mut self.cells);
        let bounds: Vec<u8> = [0].iter().chain(cells.ends()).flat_map(|bound| bound.to_le_bytes()).collect();
        self.header.cell_bounds_at = self.section(&bounds)?;
        self.header.cells_at = self.section(cells.bytes())?;

        for record in Records(cells.bytes()) {
            self.header.flags |= if record.is_bar() { HAS_BARS } else { 0 };
            self.header.flags |= if record.caller.is_empty() { 0 } else { HAS_CALLERS };
            self.header.version = self.header.version.max(record.format_version());
        }
        self.header.file_length = self.flushed;
        self.header.body_checksum = self.checksum.finish();
        self.output.seek(SeekFrom::Start(0))?;
        self.output.write_all(&self.header.encode())
    }

    fn position(&self) -> u64 {
        self.flushed + self.pending.len() as u64
    }

    fn close_page(&mut self) -> io::Result<()> {
        if let Some(previous) = self.previous.filter(|_| !self.open_page.is_empty()) {
            let offset = self.position();
            self.pages.push(Page::write(
                previous.key >> PAGE_SHIFT,
                &self.open_page,
                offset,
                &mut self.pending,
            ));
            self.open_page.clear();
        }
        if self.pending.len() >= FLUSH_BYTES {
            self.section(&[])?;
        }
        Ok(())
    }

    /// Writes what is pending and then `bytes`, and returns where they start.
    fn section(&mut self, bytes: &[u8]) -> io::Result<u64> {
        let start = self.position();
        for part in [&self.pending[..], bytes] {
            self.checksum.write(part);
            self.output.write_all(part)?;
        }
        self.pending.clear();
        self.flushed = start + bytes.len() as u64;
        Ok(start)
    }
}
