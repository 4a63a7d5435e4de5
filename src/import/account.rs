//! What became of each line of a file, and what there is to say about its rows.

use std::collections::BTreeMap;

use serde::Serialize;

use super::faults::quoted;
use super::remarks::{Remark, Remarks};
use super::spool::Line;
use crate::number::{DialPlan, MAX_DIGITS, Number};
use crate::snapshot::{Pattern, PatternKind, Record, Records};
use crate::store::{Action, LineCounts, Row, Sighting};

const ROWS_SHOWN: usize = 10;

/// What was found in one file.
#[derive(Debug, Default)]
pub struct Reading {
    pub detected: Detected,
    pub lines: LineCounts,
    pub first_rows: Vec<StoredRow>,
    /// Whole numbers and ranges, by country code and then by the count of digits after it.
    pub numbers: BTreeMap<u16, BTreeMap<usize, u64>>,
    /// By country code.
    pub prefixes: BTreeMap<u16, u64>,
    /// Each starts with the file's name.
    pub notes: Vec<String>,
    /// Those that would settle a doubt.
    pub flags: Vec<String>,
}

#[derive(Debug, Default, Serialize)]
pub struct Detected {
    /// From the outside in, such as gzip, tar and text.
    pub containers: Vec<&'static str>,
    pub sheet: Option<String>,
    pub encoding: Option<&'static str>,
    pub delimiter: Option<char>,
    pub header_line: Option<u64>,
    pub layout: Option<String>,
    pub country: Option<&'static str>,
    /// As `--map` would give them.
    pub columns: Vec<String>,
}

#[derive(Debug)]
pub struct StoredRow {
    pub line: u64,
    pub pattern: Pattern,
    pub action: Action,
    encoded: Vec<u8>,
}

impl StoredRow {
    pub fn record(&self) -> Record<'_> {
        Records(&self.encoded).next().unwrap_or_default()
    }
}

/// Why a line with text is no row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Margin {
    Title,
    Comment,
    Footer,
}

#[derive(Debug, Default)]
pub struct Account {
    pub lines: LineCounts,
    pub first_rows: Vec<StoredRow>,
    /// Each with the first of its lines.
    margins: BTreeMap<Margin, (Sighting, String)>,
    remarks: BTreeMap<Remark, (Sighting, String)>,
    /// By country code, then by length with the code. Prefixes are under length 0.
    sizes: Vec<[u64; MAX_DIGITS + 1]>,
}

impl Account {
    pub fn count_margin(&mut self, margin: Margin, line: &Line) {
        *match margin {
            Margin::Title => &mut self.lines.title,
            Margin::Comment => &mut self.lines.comment,
            Margin::Footer => &mut self.lines.footer,
        } += 1;
        sight(&mut self.margins, margin, line);
    }

    pub fn wants_rows_shown(&self) -> bool {
        self.first_rows.len() < ROWS_SHOWN
    }

    pub fn count_row(&mut self, line: &Line, row: &Row, remarks: Remarks) {
        if self.wants_rows_shown() {
            let mut encoded = Vec::new();
            row.record.encode(&mut encoded);
            self.first_rows.push(StoredRow {
                line: line.number,
                pattern: row.pattern,
                action: row.action,
                encoded,
            });
        }
        remarks.iter().for_each(|remark| sight(&mut self.remarks, remark, line));
        match row.pattern.first().filter(|_| row.pattern.kind() != PatternKind::Prefix) {
            Some(number) => self.count_number(line, &number),
            None => self.count_size(row.pattern.country(), 0),
        }
    }

    /// For a row about which there is nothing else to say.
    #[inline]
    pub fn count_number(&mut self, line: &Line, number: &Number) {
        self.count_size(number.country(), number.length());
        if !DialPlan::is_possible(number) {
            sight(&mut self.remarks, Remark::ImpossibleLength, line);
        }
    }

    #[inline]
    fn count_size(&mut self, country: Option<u16>, length: usize) {
        let country = usize::from(country.unwrap_or(0));
        if self.sizes.len() <= country {
            self.sizes.resize(country + 1, Default::default());
        }
        self.sizes[country][length] += 1;
        self.lines.rows += 1;
    }

    /// `number_column` counts from 1. The notes do not have the file's name yet.
    pub fn into_reading(self, plan: Option<&DialPlan>, number_column: usize) -> Reading {
        let mut reading = Reading { lines: self.lines, first_rows: self.first_rows, ..Reading::default() };
        for (margin, (lines, first)) in self.margins {
            let reason = format!("{margin:?}").to_lowercase();
            reading
                .notes
                .push(format!("{} {reason} line(s) are passed over: {lines}, such as {first}", lines.count));
        }
        for (remark, (lines, first)) in self.remarks {
            let (note, flags) = remark.explain(plan, number_column);
            reading.notes.push(format!("{note} ({} row(s): {lines}, such as {first})", lines.count));
            reading.flags.extend(flags);
        }
        for (country, sizes) in (0u16..).zip(self.sizes) {
            let code_digits = country.checked_ilog10().map_or(0, |power| power as usize + 1);
            for (length, count) in sizes.into_iter().enumerate().filter(|(_, count)| *count > 0) {
                match length {
                    0 => reading.prefixes.insert(country, count),
                    _ => reading.numbers.entry(country).or_default().insert(length - code_digits, count),
                };
            }
        }
        reading
    }
}

fn sight<K: Ord>(seen: &mut BTreeMap<K, (Sighting, String)>, kind: K, line: &Line) {
    seen.entry(kind).or_insert_with(|| (Sighting::default(), quoted(&line.text))).0.add(line.number);
}
