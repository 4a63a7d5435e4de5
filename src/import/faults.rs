//! What is wrong with a file: bad rows, which are listed or set aside, and errors that end the reading.

use std::fmt;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::cell::defuse_formula;
use crate::store::{Changes, REJECTS, StoreError};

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

/// What ends the reading of a file, before it has the file's name.
pub(super) enum Failure {
    File(io::Error),
    Other(ImportError),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::File(error)
    }
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        Self::Other(error.into())
    }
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
    reads_to_the_end: bool,
}

impl Faults {
    /// Bad rows go to a CSV file, made when the first one turns up, and the reading goes on.
    pub fn set_aside_in(path: PathBuf) -> Self {
        Self { rejects_path: Some(path), ..Self::default() }
    }

    /// [`Self::set_aside_in`] a new file in a data directory's `rejects/`.
    pub fn set_aside_under(data: &Path) -> Self {
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        let time = jiff::Timestamp::now().strftime("%Y%m%dT%H%M%SZ");
        let again = Some(SERIAL.fetch_add(1, Relaxed)).filter(|&serial| serial > 0);
        let again = again.map(|serial| format!("-{serial}")).unwrap_or_default();
        Self::set_aside_in(data.join(REJECTS).join(format!("{time}-{}{again}.csv", std::process::id())))
    }

    /// The first bad rows are listed and the rest only counted, so that the reading gets to the end.
    pub fn counting() -> Self {
        Self { reads_to_the_end: true, ..Self::default() }
    }

    /// The first bad rows, unless they are set aside.
    pub fn listed(&self) -> &[Fault] {
        &self.listed
    }

    /// [`Self::finish`], which also notes in `changes` what was set aside.
    pub fn settle(self, changes: &mut Changes) -> Result<Option<(u64, PathBuf)>, ImportError> {
        let rejects = self.finish()?;
        if let Some((count, path)) = &rejects {
            if changes.rows() == 0 {
                let reason = "every row is bad, so nothing was changed".to_owned();
                return Err(ImportError::File { file: path.display().to_string(), reason });
            }
            changes.note(format!("{count} bad row(s) were left out, and are in {}", path.display()));
        }
        Ok(rejects)
    }

    pub(super) fn add(&mut self, fault: Fault, row: &[u8]) -> Result<(), ImportError> {
        self.count += 1;
        if let Some(path) = self.rejects_path.clone() {
            return self.reject(&path, &fault, row).map_err(|error| write_error(&path, &error));
        }
        if self.listed.len() < LISTED_FAULTS {
            self.listed.push(fault);
        } else if !self.reads_to_the_end {
            return Err(ImportError::Rows { faults: std::mem::take(&mut self.listed), more: true });
        }
        Ok(())
    }

    /// Returns how many rows were set aside and where, if any were.
    pub fn finish(self) -> Result<Option<(u64, PathBuf)>, ImportError> {
        if !self.listed.is_empty() {
            return Err(ImportError::Rows { more: self.count > LISTED_FAULTS as u64, faults: self.listed });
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
                path.parent().map_or(Ok(()), crate::store::create_durably)?;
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
