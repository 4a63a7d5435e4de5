//! What is wrong with a file: bad rows, which are listed or set aside, and errors that end the reading.

use std::fmt;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use crate::store::StoreError;

const LISTED_FAULTS: usize = 20;

/// One bad row.
#[derive(Clone, Debug)]
pub struct Fault {
    pub file: String,
    pub line: u64,
    /// Such as `column 2 (rn)`; empty when the row as a whole is at fault.
    pub column: String,
    pub reason: String,
}

impl fmt::Display for Fault {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let gap = if self.column.is_empty() { "" } else { ", " };
        write!(formatter, "{}: line {}{gap}{}: {}", self.file, self.line, self.column, self.reason)
    }
}

#[derive(Debug, thiserror::Error)]
pub enum ImportError {
    #[error("{file}: {reason}")]
    File { file: String, reason: String },
    #[error("{}", list(faults, *.more))]
    Rows { faults: Vec<Fault>, more: bool },
    #[error(transparent)]
    Store(#[from] StoreError),
}

fn list(faults: &[Fault], more: bool) -> String {
    let count = match faults.len() {
        _ if more => format!("more than {LISTED_FAULTS} rows are bad"),
        1 => "1 row is bad".to_owned(),
        count => format!("{count} rows are bad"),
    };
    let lines: String = faults.iter().map(|fault| format!("\n  {fault}")).collect();
    format!("{count}, so nothing was changed (--skip-bad would leave bad rows out):{lines}")
}

/// Where bad rows go.
#[derive(Debug, Default)]
pub struct Faults {
    listed: Vec<Fault>,
    rejects_path: Option<PathBuf>,
    rejects: Option<csv::Writer<File>>,
    count: u64,
}

impl Faults {
    /// Bad rows go to a CSV file, made when the first one turns up, and the reading goes on.
    pub fn set_aside_in(path: PathBuf) -> Self {
        Self { rejects_path: Some(path), ..Self::default() }
    }

    pub(super) fn add(&mut self, fault: Fault, row: &[u8]) -> Result<(), ImportError> {
        self.count += 1;
        if let Some(path) = self.rejects_path.clone() {
            return self.reject(&path, &fault, row).map_err(|error| write_error(&path, &error));
        }
        if self.listed.len() == LISTED_FAULTS {
            return Err(ImportError::Rows { faults: std::mem::take(&mut self.listed), more: true });
        }
        self.listed.push(fault);
        Ok(())
    }

    /// Returns how many rows were set aside and where, if any were.
    pub fn finish(self) -> Result<Option<(u64, PathBuf)>, ImportError> {
        if !self.listed.is_empty() {
            return Err(ImportError::Rows { faults: self.listed, more: false });
        }
        let Some((mut rejects, path)) = self.rejects.zip(self.rejects_path) else { return Ok(None) };
        rejects
            .flush()
            .and_then(|()| rejects.get_ref().sync_all())
            .map_err(|error| write_error(&path, &error))?;
        Ok(Some((self.count, path)))
    }

    fn reject(&mut self, path: &Path, fault: &Fault, row: &[u8]) -> csv::Result<()> {
        let rejects = match &mut self.rejects {
            Some(rejects) => rejects,
            empty => {
                path.parent().map_or(Ok(()), std::fs::create_dir_all)?;
                let rejects = empty.insert(csv::Writer::from_path(path)?);
                rejects.write_record(["file", "line", "column", "reason", "row"])?;
                rejects
            }
        };
        let row = String::from_utf8_lossy(row);
        let cells = [&fault.file, &fault.line.to_string(), &fault.column, &fault.reason, &*row];
        rejects.write_record(cells.map(defuse_formula))
    }
}

fn write_error(path: &Path, error: &dyn std::error::Error) -> ImportError {
    ImportError::File {
        file: path.display().to_string(),
        reason: format!("cannot write the rejected rows: {error}"),
    }
}

/// An apostrophe is in the list so that the guard can always be told from the text.
pub(super) fn needs_guard(text: &[u8]) -> bool {
    matches!(text.first(), Some(b'=' | b'+' | b'-' | b'@' | b'\t' | b'\r' | b'\''))
}

/// Puts an apostrophe before text that a spreadsheet would run. The reader takes it off again.
pub fn defuse_formula(text: &str) -> String {
    if needs_guard(text.as_bytes()) { format!("'{text}") } else { text.to_owned() }
}

/// A value from a file, cut short and with control characters escaped, for a message.
pub(super) fn quoted(value: &[u8]) -> String {
    let text = String::from_utf8_lossy(value);
    let shown: String = text.chars().take(60).collect();
    format!("{shown:?}{}", if shown.len() < text.len() { "..." } else { "" })
}

/// An error of the file as a whole, for code that must return an [`io::Error`].
pub(super) fn refusal(reason: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, reason.into())
}
