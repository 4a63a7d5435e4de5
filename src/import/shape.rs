//! Looks at a file's first lines to find its delimiter, its header and where its rows start.

use std::io;

use super::MAX_FIELDS;
use super::faults::quoted;
use super::fields::Fields;
use super::format::ColumnRules;
use super::lines::Lines;
use super::mapping::Mapping;
use super::margins::{is_lone_date, is_numeric, may_be_number, starts_as_comment};
use super::spool::Line;
use super::template::{Column, Field, plain_name};
use crate::number::Code;

/// The header must be within this many lines, besides comments and blank lines.
const SAMPLE_LINES: usize = 1000;
/// With each line counted as at least [`LEAST_LINE_BYTES`].
const MAX_SAMPLE_BYTES: usize = 8 << 20;
const LEAST_LINE_BYTES: usize = 64;

/// In order of preference. The rest of the punctuation occurs inside numbers, so only a header can show it.
const USUAL_DELIMITERS: &[u8] = b",;\t|";
const RARE_DELIMITERS: &[u8] = b"~^:#!/\\@$%&=?<>`";
const DELIMITERS_BY_HEADER_ONLY: &[u8] = b"_-.*+'";

#[derive(Debug)]
pub struct Shape {
    pub delimiter: u8,
    /// How many lines come before the first that may be a row.
    pub preamble: usize,
    pub header: Option<Line>,
    /// The header has the names that were looked for, so it is no row that was taken for one.
    pub is_header_named: bool,
    /// The fields that a whole row has.
    pub width: usize,
    /// The most fields that a row may have.
    pub max_width: usize,
    pub mapping: Mapping,
    /// What was assumed, for the operator to see.
    pub note: Option<String>,
}

/// The lines that [`Shape::detect`] needs.
pub fn sample_of<'a>(lines: &'a mut Lines) -> io::Result<&'a [Line]> {
    let (mut count, mut bytes) = (0, 0);
    lines.peek_while(|line| {
        count += usize::from(may_be_row(line));
        bytes += line.text.len().max(LEAST_LINE_BYTES);
        count < SAMPLE_LINES && bytes < MAX_SAMPLE_BYTES
    })
}

fn may_be_row(line: &Line) -> bool {
    !line.text.trim_ascii().is_empty() && !starts_as_comment(&line.text)
}

impl Shape {
    pub fn detect(sample: &[Line], rules: &ColumnRules, delimiter: Option<u8>) -> Result<Self, String> {
        if sample.iter().all(|line| line.text.trim_ascii().is_empty()) {
            return Err("it is empty".to_owned());
        }
        if sample.iter().any(|line| line.text.contains(&0)) {
            return Err("it is not text; if it is, name its encoding with --encoding".to_owned());
        }
        // Excel's way to state the delimiter.
        let stated = sample[0].text.strip_prefix(b"sep=").filter(|rest| rest.len() == 1).map(|rest| rest[0]);
        let given = delimiter.or(stated);
        let likely = given.unwrap_or_else(|| likeliest_delimiter(sample, rules));
        let others = [USUAL_DELIMITERS, RARE_DELIMITERS, DELIMITERS_BY_HEADER_ONLY].concat();
        let candidates: Vec<u8> =
            [likely].into_iter().chain(others.into_iter().filter(|_| given.is_none())).collect();

        let wanted = wanted_names(rules);
        // A comment that only mentions the names must not win over the header itself.
        let mut worded: Vec<usize> = (0..sample.len())
            .filter(|&at| wanted.first().is_some_and(|name| plain_name(&sample[at].text).contains(name)))
            .collect();
        let first_row =
            sample.iter().position(|line| starts_with_number(line, likely)).unwrap_or(sample.len());
        worded.sort_by_key(|&at| (at > first_row, starts_as_comment(&sample[at].text)));
        let named_header = candidates.iter().find_map(|&delimiter| {
            let has_names = |at: &&usize| {
                let names: Vec<String> =
                    Fields::of(&sample[**at].text, delimiter).iter().map(plain_name).collect();
                wanted.iter().all(|name| names.contains(name))
            };
            Some((delimiter, *worded.iter().find(has_names)?))
        });
        let Some((delimiter, at)) = named_header else {
            return Self::without_named_header(sample, rules, likely, &wanted);
        };
        let shape =
            Self { is_header_named: true, ..Self::with_header(sample, rules, delimiter, at, at + 1)? };
        // A line that holds a whole number cannot be a title, and must not vanish as one.
        let is_row = |line: &&Line| {
            let fields = Fields::of(&line.text, delimiter);
            let mut cells = shape.mapping.columns_of(Field::Number).map(|column| fields.value(column));
            may_be_row(line)
                && cells.any(|cell| is_numeric(cell) && may_be_number(cell) && fields.count() >= shape.width)
                || starts_with_number(line, delimiter)
        };
        match sample[..at].iter().find(is_row) {
            Some(row) => Err(format!(
                "line {} is a row, but the header comes after it, on line {}",
                row.number, sample[at].number
            )),
            None => Ok(shape),
        }
    }

    fn with_header(
        sample: &[Line],
        rules: &ColumnRules,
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
        Ok(Self {
            delimiter,
            preamble,
            header: Some(line.clone()),
            is_header_named: false,
            width: fields.filled().last().map_or(0, |last| last + 1),
            max_width: names.len(),
            mapping: Mapping::new(rules, &names, names.len(), |_| true).map_err(in_header)?,
            note: None,
        })
    }

    fn without_named_header(
        sample: &[Line],
        rules: &ColumnRules,
        delimiter: u8,
        wanted: &[String],
    ) -> Result<Self, String> {
        let lines: Vec<Fields> = sample.iter().map(|line| Fields::of(&line.text, delimiter)).collect();
        // In a file whose rows all start with #, that mark opens no comment.
        let is_all_marked = !sample.iter().any(may_be_row) && number_column(rules) > 0;
        let is_text = |at: &usize| is_all_marked || may_be_row(&sample[*at]);
        let widest = (0..lines.len()).filter(is_text).map(|at| lines[at].count()).max().unwrap_or(1);
        // A row with a bad number must count as a row, so any sign of data ends the preamble.
        let is_row = |at: &usize| {
            let (fields, number) = (&lines[*at], lines[*at].value(number_column(rules)));
            let has_data = || fields.count() == widest && fields.iter().any(is_numeric);
            is_text(at)
                && !is_lone_date(fields)
                && (is_numeric(number) || may_be_number(number) || has_data())
        };
        let Some(preamble) =
            (0..lines.len()).find(is_row).or((sample.len() < SAMPLE_LINES).then_some(lines.len()))
        else {
            return Err(format!("its first {SAMPLE_LINES} lines hold neither a header nor a row"));
        };
        let rows: Vec<&Fields> = (preamble..lines.len()).filter(is_text).map(|at| &lines[at]).collect();
        let width = rows.iter().map(|row| row.count()).max().unwrap_or(widest);
        let is_header = |at: &usize| {
            let (filled, count) = (lines[*at].filled().count(), lines[*at].count());
            // A comment is a header only if it has a name for each of several columns.
            let is_fit = is_text(at) || count == width && (width > 2 || wanted.is_empty() && width > 1);
            2 * filled > width && is_fit && !is_lone_date(&lines[*at])
        };

        let columns = match (0..preamble).rfind(is_header) {
            Some(at) if wanted.is_empty() && lines[at].count() >= least_width(rules) => {
                let mut shape = Self::with_header(sample, rules, delimiter, at, preamble)?;
                shape.max_width = shape.max_width.max(if is_text(&at) { 0 } else { MAX_FIELDS });
                return Ok(shape);
            }
            Some(at) if !wanted.is_empty() && is_text(&at) => {
                let names: Vec<String> = lines[at].iter().map(plain_name).collect();
                let missing = wanted.iter().find(|name| !names.contains(name)).map_or("number", String::as_str);
                return Err(format!(
                    "line {}: the header {} has no column named {missing:?}; rename one, or use --map or --layout",
                    sample[at].number,
                    quoted(&sample[at].text)
                ));
            }
            _ if rows.is_empty() => return Err(NO_ROWS.to_owned()),
            _ if wanted.is_empty() || !rules.headerless_columns.is_empty() => rules.headerless_columns.clone(),
            _ => guess_columns(&rows).filter(|_| rules.maps.is_empty()).ok_or(
                "it has no header; add one, or name its columns by position, as in --map 'number={1}' --map 'rn={2}'",
            )?,
        };
        let was_guessed = rules.layout.is_none() && !columns.is_empty();
        let is_used =
            |column: usize| !columns.is_empty() || rows.iter().any(|row| !row.get(column).is_empty());
        Ok(Self {
            delimiter,
            preamble,
            header: None,
            is_header_named: false,
            width,
            max_width: if was_guessed { columns.len() } else { MAX_FIELDS },
            mapping: Mapping::new(rules, &columns, widest.max(columns.len()), is_used)?,
            note: was_guessed
                .then(|| format!("it has no header, so its columns are read as {}", columns.join(", "))),
        })
    }
}

pub const NO_ROWS: &str = "it has text but no rows";

fn starts_with_number(line: &Line, delimiter: u8) -> bool {
    line.text.starts_with(b"+") && is_numeric(Fields::of(&line.text, delimiter).get(0))
}

/// The header names that the rules rely on.
fn wanted_names(rules: &ColumnRules) -> Vec<String> {
    let named = rules.needed_columns().filter_map(|column| match column {
        Column::Named(name) => Some(plain_name(name.as_bytes())),
        Column::At(_) => None,
    });
    named.chain((!rules.maps.contains_key(&Field::Number)).then(|| "number".to_owned())).collect()
}

/// Where a column is in a file with no header.
fn position_of(column: &Column, rules: &ColumnRules) -> usize {
    match column {
        Column::At(index) => *index,
        Column::Named(name) => rules.headerless_columns.iter().position(|known| known == name).unwrap_or(0),
    }
}

fn number_column(rules: &ColumnRules) -> usize {
    let first = rules.maps.get(&Field::Number).and_then(|template| template.columns().next());
    first.map_or(0, |column| position_of(column, rules))
}

fn least_width(rules: &ColumnRules) -> usize {
    rules.needed_columns().map(|column| position_of(column, rules) + 1).max().unwrap_or(1)
}

/// The delimiter that gives most lines the columns that the rules name, with a number where they expect it. Failing
/// that, the one that gives most lines one same count of fields.
fn likeliest_delimiter(sample: &[Line], rules: &ColumnRules) -> u8 {
    let has_rows = sample.iter().any(may_be_row);
    let lines: Vec<&Line> = sample.iter().filter(|line| !has_rows || may_be_row(line)).collect();
    let (least_width, number_column, mut fields) =
        (least_width(rules), number_column(rules), Fields::default());
    let mut occurs = [false; 256];
    lines.iter().flat_map(|line| &line.text).for_each(|&byte| occurs[usize::from(byte)] = true);
    let mut score = |delimiter: u8| {
        if !occurs[usize::from(delimiter)] {
            return (0, 0);
        }
        let (mut fitting, mut counts) = (0, Vec::new());
        for line in lines.iter().filter(|line| line.text.contains(&delimiter)) {
            fields.split(&line.text, delimiter);
            counts.extend(Some(fields.count()).filter(|&count| count > 1));
            fitting +=
                usize::from(fields.count() >= least_width.max(2) && is_numeric(fields.value(number_column)));
        }
        counts.sort_unstable();
        (fitting, counts.chunk_by(|a, b| a == b).map(<[usize]>::len).max().unwrap_or(0))
    };
    // `max_by_key` takes the last of equals, so the lists are reversed.
    let mut best =
        |candidates: &[u8]| candidates.iter().rev().map(|&d| (d, score(d))).max_by_key(|scored| scored.1);
    let usual = best(USUAL_DELIMITERS).filter(|(_, (_, agreeing))| *agreeing > 0);
    let rare = best(RARE_DELIMITERS)
        .filter(|(_, (fitting, agreeing))| 2 * agreeing > lines.len() || *fitting > 0 && least_width > 1);
    match (usual, rare) {
        (Some((_, usual)), Some((delimiter, rare))) if (2 * usual.0, 2 * usual.1) < rare => delimiter,
        _ => usual.or(rare).map_or(b',', |scored| scored.0),
    }
}

/// Only a list of numbers, or of numbers with what can only be RNs, is safe to read with no header.
fn guess_columns(rows: &[&Fields]) -> Option<Vec<String>> {
    let rows: Vec<&Fields> =
        rows.iter().copied().filter(|row| may_be_number(row.get(0)) || is_numeric(row.get(0))).collect();
    let has_rn = |row: &&Fields| !row.value(1).is_empty();
    // A short code is more likely a carrier's, and a near neighbour is the end of a range.
    let can_be_rn = |row: &&Fields| {
        let rn = row.value(1);
        let fixed = rn.iter().copied().filter(|byte| !b" xX".contains(byte));
        matches!(rn, b"" | b"=" | b"!")
            || (rn.len() >= 5 || rn.iter().any(u8::is_ascii_alphabetic) && rn.iter().any(u8::is_ascii_digit))
                && Code::parse(fixed).is_ok()
    };
    let ends_a_range = |row: &&Fields| {
        let (first, last) = (row.value(0), row.value(1));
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
