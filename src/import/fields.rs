//! Splits a line into fields. Unlike a strict CSV reader, this never lets a stray
//! quote swallow the lines after it: a quote that does not close is just text.

use std::ops::Range;

use super::MAX_FIELDS;
use super::cell::value_of;

/// The trimmed fields of one row. At most one more than [`MAX_FIELDS`] are kept.
#[derive(Clone, Debug, Default)]
pub struct Fields {
    text: Vec<u8>,
    spans: Vec<Range<usize>>,
    /// A field opened with a quote that this line does not close.
    pub has_open_quote: bool,
}

impl Fields {
    pub fn of(line: &[u8], delimiter: u8) -> Self {
        let mut fields = Self::default();
        fields.split(line, delimiter);
        fields
    }

    #[inline]
    pub fn split(&mut self, line: &[u8], delimiter: u8) {
        self.text.clear();
        self.text.extend_from_slice(line);
        self.spans.clear();
        self.has_open_quote = false;
        let mut start = 0;
        while start <= line.len() && self.spans.len() <= MAX_FIELDS {
            let rest = &line[start..];
            let blanks = rest.iter().take_while(|&&byte| byte == b' ').count();
            if rest.get(blanks) == Some(&b'"') {
                match self.push_quoted(&rest[blanks + 1..], delimiter) {
                    Some(length) => {
                        start += blanks + 1 + length + 1;
                        continue;
                    }
                    None => self.has_open_quote = true,
                }
            }
            let length = rest.iter().position(|&byte| byte == delimiter).unwrap_or(rest.len());
            self.spans.push(start..start + length);
            start += length + 1;
        }
    }

    /// Adds the field that `text` holds after its opening quote, and returns its length up to the delimiter.
    fn push_quoted(&mut self, text: &[u8], delimiter: u8) -> Option<usize> {
        let start = self.text.len();
        let mut at = 0;
        loop {
            let Some(quote) = memchr::memchr(b'"', &text[at..]) else {
                self.text.truncate(start);
                return None;
            };
            self.text.extend_from_slice(&text[at..at + quote]);
            at += quote + 1;
            let blanks = text[at..].iter().take_while(|&&byte| byte == b' ').count();
            if text.get(at + blanks).is_none_or(|&byte| byte == delimiter) {
                self.spans.push(start..self.text.len());
                return Some(at + blanks);
            }
            self.text.push(b'"');
            at += usize::from(text[at] == b'"');
        }
    }

    pub fn count(&self) -> usize {
        self.spans.len()
    }

    /// Empty past the end of the row.
    #[inline]
    pub fn get(&self, index: usize) -> &[u8] {
        self.spans.get(index).map_or(&[], |span| trim(&self.text[span.clone()]))
    }

    /// The field less a spreadsheet's wrapping.
    #[inline]
    pub fn value(&self, index: usize) -> &[u8] {
        value_of(self.get(index))
    }

    /// The positions of the fields that are not empty.
    pub fn filled(&self) -> impl Iterator<Item = usize> {
        (0..self.count()).filter(|&index| !self.get(index).is_empty())
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.count()).map(|index| self.get(index))
    }

    pub fn is_blank(&self) -> bool {
        self.iter().all(<[u8]>::is_empty)
    }
}

/// The line that [`Fields::split`] takes apart at commas into these cells.
pub fn line_of<'a>(cells: impl Iterator<Item = &'a str>) -> Vec<u8> {
    let quote = |cell: &str| match cell {
        "" => String::new(),
        _ => format!("\"{}\"", cell.replace('"', "\"\"").replace(['\r', '\n'], " ")),
    };
    cells.map(quote).collect::<Vec<_>>().join(",").into_bytes()
}

#[inline]
pub fn trim(text: &[u8]) -> &[u8] {
    match text {
        [first, .., last] if first.is_ascii_graphic() && last.is_ascii_graphic() => text,
        // 0x1a is the end-of-file mark that DOS tools append.
        _ => std::str::from_utf8(text).map_or(text, |text| {
            text.trim_matches(|c: char| c.is_whitespace() || c == '\u{200b}' || c == '\u{1a}').as_bytes()
        }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_are_read_as_spreadsheets_write_them_and_stray_ones_stay_text() {
        for (line, expected) in [
            (r#"a, "b,""c""" ,,"#, vec!["a", r#"b,"c""#, "", ""]),
            (r#""",""""#, vec!["", r#"""""#]),
            (r#"1,"Acme,2"#, vec!["1", r#""Acme"#, "2"]),
            (r#"1,5" disk,2"#, vec!["1", r#"5" disk"#, "2"]),
            (r#""The "Best" Co",2"#, vec![r#"The "Best" Co"#, "2"]),
        ] {
            let fields = Fields::of(line.as_bytes(), b',');
            assert_eq!(
                fields.iter().map(|f| std::str::from_utf8(f).unwrap()).collect::<Vec<_>>(),
                expected,
                "{line}"
            );
        }
    }
}
