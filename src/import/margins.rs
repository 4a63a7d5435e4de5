//! Tells the lines around a file's rows from the rows: comments, titles and footers. A line that may be a row with a
//! mistake in it is never one of these, so that it is refused and not passed over.

use super::cell::is_spreadsheet_error;
use super::dates::is_date;
use super::fields::Fields;
use super::mapping::Mapping;
use super::punctuation::{is_decoration, unwrapped};
use super::template::{Field, plain_name};

/// What a line that sums up a file starts with.
const FOOTER_WORDS: [&str; 16] = [
    "total",
    "grandtotal",
    "sum",
    "count",
    "rowcount",
    "rows",
    "records",
    "recordcount",
    "end",
    "eof",
    "trailer",
    "trl",
    "footer",
    "gesamt",
    "итого",
    "всего",
];
/// No word or date has this many digits in a row, and nearly every telephone number has.
const DIGITS_OF_A_NUMBER: usize = 7;

/// Before the delimiter is known.
pub fn starts_as_comment(line: &[u8]) -> bool {
    let line = line.trim_ascii_start();
    let line = line.strip_prefix(b"\"").unwrap_or(line);
    let first = line.split(|byte| b",;|\t\"".contains(byte)).next().unwrap_or(line);
    // A rule of #s is a comment, unless it has other cells beside it.
    line.starts_with(b"#") && (!is_spreadsheet_error(first) || line.iter().all(|&byte| byte == b'#'))
}

/// Whether a cell is written as numbers are, even one with a digit too few or lost to a spreadsheet.
pub fn is_numeric(cell: &[u8]) -> bool {
    let text = String::from_utf8_lossy(cell).replacen(" to ", "-", 1);
    let text = unwrapped(&text).trim_end_matches(|c| matches!(c, 'x' | 'X' | '*') || is_decoration(c));
    let is_part = |c: char| c.is_ascii_digit() || is_decoration(c) || matches!(c, '+' | ',' | 'E' | 'e');
    text.contains(|c: char| c.is_ascii_digit())
        && text.chars().all(is_part)
        && text.matches(['E', 'e']).count() < 2
}

/// Whether a cell may be meant as a telephone number, however badly.
pub fn may_be_number(cell: &[u8]) -> bool {
    // The letters that a number may be spelled with do not count against it.
    let text =
        unwrapped(&String::from_utf8_lossy(cell)).trim_end_matches(['x', 'X']).replacen(" to ", "-", 1);
    let count = |is_kind: fn(&u8) -> bool| text.bytes().filter(is_kind).count();
    let (digits, letters) = (count(u8::is_ascii_digit), count(u8::is_ascii_alphabetic));
    let is_signed = matches!(text.as_bytes(), [b'+', b'0'..=b'9', ..]);
    let is_dated = || String::from_utf8_lossy(cell).split(" to ").all(|end| is_date(end.as_bytes()));
    is_spreadsheet_error(cell) || is_signed || digits >= DIGITS_OF_A_NUMBER && letters < 4 && !is_dated()
}

/// Whether a line's only cell is a date, such as that of the file.
pub fn is_lone_date(fields: &Fields) -> bool {
    let mut cells = fields.filled().map(|at| fields.get(at));
    // Bare digits may be a number.
    cells.next().is_some_and(|cell| !cell.iter().all(u8::is_ascii_digit) && is_date(cell))
        && cells.next().is_none()
}

/// A line that is a footer if no row comes after it.
#[derive(Clone, Copy, Debug)]
pub struct Footer {
    /// Of the file's rows.
    pub count: Option<u64>,
}

impl Footer {
    /// For a line that reads as a row: a last `1,` is a count, and not the number +1.
    pub fn of_bare_count(fields: &Fields, rows: u64, is_sound_number: bool) -> Option<Self> {
        let count = whole_number(fields.value(fields.filled().next()?))?;
        let is_count = count < 1000 || !is_sound_number && count.abs_diff(rows) <= 2;
        (is_count && fields.filled().count() == 1).then_some(Self { count: Some(count) })
    }

    /// For a line that does not read as a row.
    pub fn of(fields: &Fields, mapping: &Mapping, rows: u64) -> Option<Self> {
        let (first_at, cells) = (fields.filled().next()?, fields.filled().count());
        let first = String::from_utf8_lossy(fields.get(first_at));
        let words = || fields.iter().flat_map(|cell| cell.split(|byte| b" :=()".contains(byte)));
        let counts: Vec<u64> = words().filter_map(whole_number).collect();
        let stated = counts.iter().copied().find(|count| count.abs_diff(rows) <= 2);
        let is_number_cell = |at: usize| mapping.columns_of(Field::Number).any(|column| column == at);
        let has_number = fields.filled().any(|at| {
            let cell = fields.get(at);
            (is_number_cell(at) || cells == 1)
                && may_be_number(cell)
                && (stated.is_none() || whole_number(cell) != stated)
        });
        let sums_up = first
            .split([' ', ':', '='])
            .take(2)
            .any(|word| FOOTER_WORDS.contains(&&*plain_name(word.as_bytes())));
        let is_prose = first.split(|c: char| !c.is_alphabetic()).any(|word| word.chars().count() >= 3);
        let is_rule = first.len() > 2 && !first.contains(char::is_alphanumeric);
        let is_note = cells == 1
            && (first_at == 0 || is_number_cell(first_at))
            && (is_prose || is_rule || is_lone_date(fields));
        // A record type before the count, as in `T|1042`.
        let is_trailer = first_at == 0
            && matches!(fields.get(0), [b'A'..=b'Z'])
            && !is_number_cell(0)
            && cells == 2
            && stated.is_some();
        let count = stated.or(counts.first().copied().filter(|_| sums_up && counts.len() == 1));
        (!has_number && (sums_up || is_note || is_trailer)).then_some(Self { count })
    }
}

pub fn whole_number(cell: &[u8]) -> Option<u64> {
    str::from_utf8(cell).ok().filter(|text| !text.starts_with('+'))?.parse().ok()
}
