//! Standard output, as text or JSON.

use std::fmt::Display;
use std::io::{self, BufWriter, ErrorKind, Stdout, Write};

use serde_json::Value;

use crate::report::{Columns, ExtraColumns, header_with};

#[derive(Debug, thiserror::Error)]
#[error("the reader of standard output has gone")]
pub struct ReaderLeft;

/// Writes a line to standard error. Unlike `eprintln!`, it does not panic if that is closed.
pub fn tell(message: impl Display) {
    let _ = writeln!(io::stderr(), "portway: {message}");
}

pub struct Output {
    pub json: bool,
    stdout: BufWriter<Stdout>,
    /// Those of the header.
    extra_columns: ExtraColumns,
}

impl Output {
    pub fn new(json: bool) -> Self {
        Self {
            json,
            stdout: BufWriter::with_capacity(64 << 10, io::stdout()),
            extra_columns: ExtraColumns::new(),
        }
    }

    pub fn line(&mut self, line: impl Display) -> anyhow::Result<()> {
        writeln!(self.stdout, "{line}").map_err(output_error)
    }

    /// One result, in whichever form was asked for.
    pub fn result(&mut self, json: &impl serde::Serialize, text: impl Display) -> anyhow::Result<()> {
        if self.json { self.line(serde_json::to_string(json)?) } else { self.line(text) }
    }

    pub fn flush(&mut self) -> anyhow::Result<()> {
        self.stdout.flush().map_err(output_error)
    }

    /// Starts a table file; JSON needs no header.
    pub fn header(&mut self, extra_columns: impl FnOnce() -> ExtraColumns) -> anyhow::Result<()> {
        if self.json {
            return Ok(());
        }
        self.extra_columns = extra_columns();
        self.line(header_with(&self.extra_columns))
    }

    pub fn row(&mut self, row: &Columns) -> anyhow::Result<()> {
        if self.json {
            self.line(Value::Object(row.to_json()))
        } else {
            self.line(row.to_csv(&self.extra_columns))
        }
    }
}

fn output_error(error: io::Error) -> anyhow::Error {
    match error.kind() {
        ErrorKind::BrokenPipe => ReaderLeft.into(),
        _ => anyhow::Error::new(error).context("cannot write to standard output"),
    }
}
