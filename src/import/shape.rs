//! Looks at a file's first lines to find its delimiter, its header and where its rows start.

use super::faults::quoted;
use super::fields::Fields;
use super::lines::Line;
use super::mapping::Mapping;
use super::template::{Column, Field, plain_name};
use super::{Format, MAX_FIELDS};
use crate::number::Code;

/// Title lines and the header must be within this many lines.
pub const SAMPLE_LINES: usize = 64;

/// In order of preference. The rest of the punctuation occurs inside numbers, so only a header can show it.
const USUAL_DELIMITERS: &[u8] = b",;\t|";
const RARE_DELIMITERS: &[u8] = b"~^:#!/\\@$%&=?<>`";
const DELIMITERS_BY_HEADER_ONLY: &[u8] = b"_-.*+'";

#[derive(Debug)]
pub struct Shape {
    pub delimiter: u8,
    /// How many lines come before the first row.
    pub preamble: usize,
    /// Empty if there is none.
    pub header: Vec<u8>,
    /// The most fields that a row may have.
    pub width: usize,
    pub mapping: Mapping,
    /// What was assumed, for the operator to see.
    pub note: Option<String>,
}

impl Shape {
    pub fn detect(sample: &[Line], format: &Format) -> Result<Self, String> {
        if sample.iter().all(|line| line.text.trim_ascii().is_empty()) {
            return Err("it is empty".to_owned());
        }
        if sample.iter().any(|line| line.text.contains(&0)) {
            return Err("it is not text; if it is, name its encoding with --encoding".to_owned());
        }
        // Excel's way to state the delimiter.
        let stated = sample[0].text.strip_prefix(b"sep=").filter(|rest| rest.len() == 1).map(|rest| rest[0]);
        let given = format.delimiter.or(stated);
        let likely = given.unwrap_or_else(|| most_consistent_delimiter(sample));
        let others = [USUAL_DELIMITERS, RARE_DELIMITERS, DELIMITERS_BY_HEADER_ONLY].concat();
        let candidates: Vec<u8> =
            [likely].into_iter().chain(others.into_iter().filter(|_| given.is_none())).collect();

        let wanted = wanted_names(format);
        let named_header = candidates.iter().filter(|_| !wanted.is_empty()).find_map(|&delimiter| {
            let has_names = |line: &Line| {
                let names: Vec<String> = Fields::of(&line.text, delimiter).iter().map(plain_name).collect();
                wanted.iter().all(|name| names.contains(name))
            };
            Some((delimiter, sample.iter().position(has_names)?))
        });
        if let Some((delimiter, at)) = named_header {
            // A line that holds a whole number cannot be a title, and must not vanish as one.
            if let Some(row) = sample[..at].iter().find(|line| {
                line.text.starts_with(b"+") && is_numeric(Fields::of(&line.text, delimiter).get(0))
            }) {
                return Err(format!(
                    "line {} is a row, but the header comes after it, on line {}",
                    row.number, sample[at].number
                ));
            }
            return Self::with_header(sample, format, delimiter, at, at + 1);
        }
        Self::without_named_header(sample, format, likely, &wanted)
    }

    fn with_header(
        sample: &[Line],
        format: &Format,
        delimiter: u8,
        at: usize,
        preamble: usize,
    ) -> Result<Self, String> {
        let line = &sample[at];
        let fields = Fields::of(&line.text, delimiter);
        let names: Vec<String> =
            fields.iter().map(|name| String::from_utf8_lossy(name).into_owned()).collect();
        let in_header = |reason| format!("line {}: {reason}", line.number);
        if names.len() > MAX_FIELDS {
            return Err(in_header(format!("it has more than the limit of {MAX_FIELDS} fields")));
        }
        let mapping = Mapping::new(format, &names, names.len()).map_err(in_header)?;
        Ok(Self { delimiter, preamble, header: line.text.clone(), width: names.len(), mapping, note: None })
    }

    fn without_named_header(
        sample: &[Line],
        format: &Format,
        delimiter: u8,
        wanted: &[String],
    ) -> Result<Self, String> {
        let lines: Vec<Fields> = sample.iter().map(|line| Fields::of(&line.text, delimiter)).collect();
        let number_column =
            match format.maps.get(&Field::Number).and_then(|template| template.columns().next()) {
                Some(Column::At(index)) => *index,
                Some(Column::Named(name)) => {
                    format.headerless_columns.iter().position(|known| known == name).unwrap_or(0)
                }
                None => 0,
            };
        let widest = lines.iter().map(Fields::count).max().unwrap_or(1);
        // A row with a bad number must count as a row, so any sign of data ends the preamble.
        let is_row = |fields: &Fields| {
            is_numeric(fields.get(number_column)) || fields.count() == widest && fields.iter().any(is_numeric)
        };
        let preamble = lines.iter().position(is_row).unwrap_or(lines.len());
        let rows = &lines[preamble..];
        let width = rows.iter().map(Fields::count).max().unwrap_or(widest);
        let is_header = |fields: &Fields| 2 * fields.iter().filter(|name| !name.is_empty()).count() > width;
        let header = lines[..preamble].iter().rposition(is_header);

        let columns = match header {
            Some(at) if wanted.is_empty() => return Self::with_header(sample, format, delimiter, at, preamble),
            Some(at) => {
                let names: Vec<String> = lines[at].iter().map(plain_name).collect();
                let missing = wanted.iter().find(|name| !names.contains(name)).map_or("number", String::as_str);
                return Err(format!(
                    "line {}: the header {} has no column named {missing:?}; rename one, or use --map or --layout",
                    sample[at].number,
                    quoted(&sample[at].text)
                ));
            }
            None if wanted.is_empty() || format.is_layout => format.headerless_columns.clone(),
            None => guess_columns(rows).filter(|_| format.maps.is_empty()).ok_or(
                "it has no header; add one, or name its columns by position, as in --map 'number={1}' --map 'rn={2}'",
            )?,
        };
        let was_guessed = !format.is_layout && !columns.is_empty();
        let note = was_guessed
            .then(|| format!("it has no header, so its columns are read as {}", columns.join(", ")));
        let width = if was_guessed { columns.len() } else { MAX_FIELDS };
        let mapping =
            Mapping::new(format, &columns, if rows.is_empty() { width } else { widest.max(columns.len()) })?;
        Ok(Self { delimiter, preamble, header: Vec::new(), width, mapping, note })
    }
}

/// The header names that the format relies on.
fn wanted_names(format: &Format) -> Vec<String> {
    let mapped = format.maps.values().flat_map(|template| template.columns());
    let named =
        mapped.chain(format.filters.iter().map(|(column, _)| column)).filter_map(|column| match column {
            Column::Named(name) => Some(plain_name(name.as_bytes())),
            Column::At(_) => None,
        });
    named.chain((!format.maps.contains_key(&Field::Number)).then(|| "number".to_owned())).collect()
}

/// The delimiter that gives most lines one same count of fields.
fn most_consistent_delimiter(sample: &[Line]) -> u8 {
    let lines: Vec<&Line> = sample.iter().filter(|line| !line.text.trim_ascii().is_empty()).collect();
    let agreeing = |delimiter: u8| {
        let mut counts: Vec<usize> =
            lines.iter().map(|line| Fields::of(&line.text, delimiter).count()).collect();
        counts.retain(|&count| count > 1);
        counts.sort_unstable();
        counts.chunk_by(|a, b| a == b).map(<[usize]>::len).max().unwrap_or(0)
    };
    // `max_by_key` takes the last of equals, so the lists are reversed.
    let best =
        |candidates: &[u8]| candidates.iter().rev().map(|&d| (d, agreeing(d))).max_by_key(|scored| scored.1);
    let usual = best(USUAL_DELIMITERS).filter(|scored| scored.1 > 0);
    let rare = best(RARE_DELIMITERS).filter(|scored| 2 * scored.1 > lines.len());
    match (usual, rare) {
        (Some(usual), Some(rare)) if 2 * usual.1 < rare.1 => rare.0,
        _ => usual.or(rare).map_or(b',', |scored| scored.0),
    }
}

/// Digits with no letters, other than a spreadsheet's exponent.
pub fn is_numeric(field: &[u8]) -> bool {
    let letters = String::from_utf8_lossy(field)
        .chars()
        .filter(|c| c.is_alphabetic() && !matches!(c, 'E' | 'e'))
        .count();
    field.iter().any(u8::is_ascii_digit)
        && letters == 0
        && field.iter().filter(|b| b.eq_ignore_ascii_case(&b'e')).count() < 2
}

/// Only a list of numbers, or of numbers with what can only be RNs, is safe to read with no header.
fn guess_columns(rows: &[Fields]) -> Option<Vec<String>> {
    let rows: Vec<&Fields> = rows.iter().filter(|row| !row.is_blank()).collect();
    let has_rn = |row: &&Fields| !row.get(1).is_empty();
    // A short code is more likely a carrier's, and a near neighbour is the end of a range.
    let can_be_rn = |row: &&Fields| {
        let rn = row.get(1);
        let fixed = rn.iter().copied().filter(|byte| !b" xX".contains(byte));
        matches!(rn, b"" | b"=" | b"!")
            || (rn.len() >= 5 || rn.iter().any(u8::is_ascii_alphabetic) && rn.iter().any(u8::is_ascii_digit))
                && Code::parse(fixed).is_ok()
    };
    let ends_a_range = |row: &&Fields| {
        let (first, last) = (row.get(0), row.get(1));
        first.len() == last.len() && first <= last && first[..first.len() / 2] == last[..first.len() / 2]
    };
    if rows.is_empty() || rows.iter().any(|row| row.iter().skip(2).any(|field| !field.is_empty())) {
        return None;
    }
    if !rows.iter().any(has_rn) {
        return Some(vec!["number".to_owned()]);
    }
    (rows.iter().all(can_be_rn) && !rows.iter().all(ends_a_range))
        .then(|| vec!["number".to_owned(), "rn".to_owned()])
}
