//! Splits a message into header rows and recognises the names that routing needs.

use super::scan;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HeaderKind {
    Via,
    From,
    To,
    CallId,
    CSeq,
    MaxForwards,
    ContentLength,
    AssertedIdentity,
    Other,
    /// A line that is not `name: value`.
    Malformed,
}

impl HeaderKind {
    fn of(name: &[u8]) -> Self {
        let is = |lower: &[u8]| name.eq_ignore_ascii_case(lower);
        match name.len() {
            0 => Self::Malformed,
            1 => match name[0] | 0x20 {
                b'v' => Self::Via,
                b'f' => Self::From,
                b't' => Self::To,
                b'i' => Self::CallId,
                b'l' => Self::ContentLength,
                _ => Self::Other,
            },
            2 if is(b"to") => Self::To,
            3 if is(b"via") => Self::Via,
            4 if is(b"from") => Self::From,
            4 if is(b"cseq") => Self::CSeq,
            7 if is(b"call-id") => Self::CallId,
            12 if is(b"max-forwards") => Self::MaxForwards,
            14 if is(b"content-length") => Self::ContentLength,
            19 if is(b"p-asserted-identity") => Self::AssertedIdentity,
            _ => Self::Other,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Header<'a> {
    pub kind: HeaderKind,
    /// Trimmed; it may hold folds.
    pub value: &'a [u8],
    /// The whole row, with its line end.
    pub row: &'a [u8],
}

/// Iterates over header rows up to the empty line.
#[derive(Clone, Debug)]
pub struct Headers<'a> {
    rest: &'a [u8],
    /// A line ended in a lone CR or LF. It still ends the row, so that no value holds one.
    pub(super) bad_line_end: bool,
    pub(super) folded: bool,
}

impl<'a> Headers<'a> {
    pub fn new(text: &'a [u8]) -> Self {
        Self { rest: text, bad_line_end: false, folded: false }
    }

    /// What has not been read yet.
    pub(super) fn rest(&self) -> &'a [u8] {
        self.rest
    }

    /// Takes one line with no regard to folding, as the start line needs.
    pub(super) fn take_line(&mut self) -> &'a [u8] {
        let (end, next) = self.line_end(0);
        let line = &self.rest[..end];
        self.rest = &self.rest[next..];
        line
    }

    /// Where the line that holds `from` ends, and where the next one starts.
    #[inline]
    fn line_end(&mut self, from: usize) -> (usize, usize) {
        let Some(found) = memchr::memchr2(b'\r', b'\n', &self.rest[from..]) else {
            return (self.rest.len(), self.rest.len());
        };
        let end = from + found;
        if self.rest[end..].starts_with(b"\r\n") {
            return (end, end + 2);
        }
        self.bad_line_end = true;
        (end, end + 1)
    }
}

impl<'a> Iterator for Headers<'a> {
    type Item = Header<'a>;

    #[inline]
    fn next(&mut self) -> Option<Header<'a>> {
        if matches!(self.rest.first()?, b'\r' | b'\n') {
            return None;
        }
        let (mut end, mut next) = self.line_end(0);
        while matches!(self.rest.get(next), Some(b' ' | b'\t')) {
            self.folded = true;
            (end, next) = self.line_end(next);
        }
        let (row, rest) = self.rest.split_at(next);
        self.rest = rest;

        let (name, after_name) = scan::take_while(&row[..end], scan::is_token);
        Some(match after_name.trim_ascii_start() {
            [b':', value @ ..] => Header { kind: HeaderKind::of(name), value: value.trim_ascii(), row },
            _ => Header { kind: HeaderKind::Malformed, value: &[], row },
        })
    }
}
