//! Numbered lines that wait in a temporary file: those that were read ahead, or made from cells.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::path::Path;

use super::MAX_LINE_BYTES;
use super::faults::refusal;
use super::fields::line_of;

#[derive(Clone, Debug, Default)]
pub struct Line {
    /// From 1.
    pub number: u64,
    pub text: Vec<u8>,
    /// False for a last line with no line end.
    pub is_ended: bool,
}

/// What goes with lines that were made from the cells of a workbook or the elements of XML.
#[derive(Debug, Default)]
pub struct Cells {
    pub sheet: Option<String>,
    /// They have no lines.
    pub hidden_rows: u64,
    /// From 0.
    pub hidden_columns: Vec<usize>,
    pub notes: Vec<String>,
}

/// Where such lines go: a directory for the file, and a function that hears of each and may say that it is too much.
pub type Room<'a> = (&'a Path, &'a mut dyn FnMut(&[u8]) -> io::Result<()>);

pub struct SpoolWriter(BufWriter<File>);

pub struct Spool(BufReader<File>);

impl SpoolWriter {
    pub fn new(scratch_directory: &Path) -> io::Result<Self> {
        Ok(Self(BufWriter::new(tempfile::tempfile_in(scratch_directory)?)))
    }

    pub fn push(&mut self, line: &Line) -> io::Result<()> {
        let head = [line.number << 1 | u64::from(line.is_ended), line.text.len() as u64];
        self.0.write_all(head.map(u64::to_le_bytes).as_flattened())?;
        self.0.write_all(&line.text)
    }

    /// Adds a line of cells, with commas between them.
    pub fn push_cells(&mut self, number: u64, cells: &[String], (_, limit): &mut Room) -> io::Result<()> {
        let text = line_of(cells.iter().map(String::as_str));
        check_length(number, text.len())?;
        limit(&text)?;
        self.push(&Line { number, text, is_ended: true })
    }

    pub fn finish(self) -> io::Result<Spool> {
        let mut file = self.0.into_inner()?;
        file.rewind()?;
        Ok(Spool(BufReader::new(file)))
    }
}

impl Spool {
    /// False at the end.
    pub fn next(&mut self, line: &mut Line) -> io::Result<bool> {
        if self.0.fill_buf()?.is_empty() {
            return Ok(false);
        }
        let mut head = [[0; 8]; 2];
        self.0.read_exact(head.as_flattened_mut())?;
        let [place, length] = head.map(u64::from_le_bytes);
        (line.number, line.is_ended) = (place >> 1, place & 1 == 1);
        line.text.clear();
        self.0.by_ref().take(length).read_to_end(&mut line.text)?;
        Ok(true)
    }
}

pub fn check_length(line_number: u64, bytes: usize) -> io::Result<()> {
    match bytes > MAX_LINE_BYTES {
        true => {
            Err(refusal(format!("line {line_number} is longer than the limit of {MAX_LINE_BYTES} bytes")))
        }
        false => Ok(()),
    }
}
