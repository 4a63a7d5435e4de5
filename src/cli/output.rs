//! Standard output, as text or JSON, and rows as the columns of a table file.

use std::fmt::Display;
use std::io::{self, BufWriter, ErrorKind, Stdout, Write};

use serde_json::{Map, Value};

use crate::import::defuse_formula;
use crate::number::Number;
use crate::snapshot::{ALWAYS, FOREVER, Pattern, PatternKind, Record, Timestamp};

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
}

impl Output {
    pub fn new(json: bool) -> Self {
        Self { json, stdout: BufWriter::with_capacity(64 << 10, io::stdout()) }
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
    pub fn header(&mut self) -> anyhow::Result<()> {
        if self.json { Ok(()) } else { self.line(COLUMNS.join(",")) }
    }

    pub fn row(&mut self, row: &Columns) -> anyhow::Result<()> {
        if self.json {
            return self.line(Value::Object(row.to_json()));
        }
        let mut line = String::with_capacity(64);
        for (name, value) in COLUMNS.iter().zip(&row.0) {
            match *name {
                // Any of these could be taken for a delimiter in a file that is edited and read back.
                "carrier" | "rate_code" | "tenant" if value.contains([',', '"', ';', '|']) => {
                    line.push_str(&format!("\"{}\"", defuse_formula(value).replace('"', "\"\"")));
                }
                "carrier" | "rate_code" | "tenant" => line.push_str(&defuse_formula(value)),
                _ => line.push_str(value),
            }
            line.push(',');
        }
        self.line(&line[..line.len() - 1])
    }
}

fn output_error(error: io::Error) -> anyhow::Error {
    match error.kind() {
        ErrorKind::BrokenPipe => ReaderLeft.into(),
        _ => anyhow::Error::new(error).context("cannot write to standard output"),
    }
}

const COLUMNS: [&str; 13] = [
    "number",
    "last",
    "rn",
    "carrier",
    "cic",
    "rate_code",
    "target",
    "hosted",
    "valid_from",
    "valid_until",
    "tenant",
    "caller",
    "action",
];

/// A row's values, in the order of [`COLUMNS`].
pub struct Columns([String; COLUMNS.len()]);

impl Columns {
    /// As a table file holds it.
    pub fn of(pattern: Pattern, record: &Record) -> Self {
        Self::for_number(pattern, record, pattern.first().filter(|_| pattern.kind() == PatternKind::Number))
    }

    /// With the RN that the row gives `number`, in place of its pattern.
    pub fn for_number(pattern: Pattern, record: &Record, number: Option<Number>) -> Self {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let global = |digits: &[u8]| {
            Number::from_digits(digits).map_or_else(|| text(digits), |number| number.to_string())
        };
        Self([
            pattern.number_column(),
            pattern.last().map(|last| last.to_string()).unwrap_or_default(),
            number
                .and_then(|number| record.rn_for(&number))
                .map_or_else(|| text(record.rn), |rn| rn.to_string()),
            text(record.carrier),
            text(record.cic),
            text(record.rate_code),
            global(record.target),
            record.hosted.map_or("", |hosted| if hosted { "yes" } else { "no" }).to_owned(),
            time_text(record.valid_from),
            time_text(record.valid_until),
            text(record.tenant),
            global(record.caller),
            if record.deleted { "delete" } else { "" }.to_owned(),
        ])
    }

    /// A row that names only the key of `record`, and an action.
    pub fn action_on(pattern: Pattern, record: &Record, action: &str) -> Self {
        let mut row =
            Self::of(pattern, &Record { tenant: record.tenant, caller: record.caller, ..Record::default() });
        row.0[COLUMNS.len() - 1] = action.to_owned();
        row
    }

    /// The columns that are not empty.
    pub fn to_json(&self) -> Map<String, Value> {
        self.filled().map(|(name, value)| (name.to_owned(), value.into())).collect()
    }

    fn filled(&self) -> impl Iterator<Item = (&str, &str)> {
        COLUMNS.into_iter().zip(self.0.iter().map(String::as_str)).filter(|(_, value)| !value.is_empty())
    }
}

impl Display for Columns {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&self.0[0])?;
        self.filled().skip(1).try_for_each(|(name, value)| write!(formatter, " {name}={value}"))
    }
}

fn time_text(time: Timestamp) -> String {
    match time {
        ALWAYS | FOREVER => String::new(),
        _ => jiff::Timestamp::from_second(time).map(|time| time.to_string()).unwrap_or_default(),
    }
}
