//! Splits a message into header rows and recognises the names that routing needs.

use super::scan::{is_trimmed, spells, trim, trim_end};
use super::vector::position;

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
    Route,
    ProxyRequire,
    Other,
    /// A line that is not `name: value`.
    Malformed,
}

impl HeaderKind {
    /// Every name that [`Self::of`] knows.
    pub(super) const NAMES: [&str; 15] = [
        "v",
        "f",
        "t",
        "i",
        "l",
        "to",
        "via",
        "from",
        "cseq",
        "route",
        "proxy-require",
        "call-id",
        "max-forwards",
        "content-length",
        "p-asserted-identity",
    ];

    #[inline(always)]
    pub(super) fn of(name: &[u8]) -> Self {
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
            2 if spells(name, b"to") => Self::To,
            3 if spells(name, b"via") => Self::Via,
            4 if spells(name, b"from") => Self::From,
            4 if spells(name, b"cseq") => Self::CSeq,
            5 if spells(name, b"route") => Self::Route,
            13 if spells(name, b"proxy-require") => Self::ProxyRequire,
            7 if spells(name, b"call-id") => Self::CallId,
            12 if spells(name, b"max-forwards") => Self::MaxForwards,
            14 if spells(name, b"content-length") => Self::ContentLength,
            19 if spells(name, b"p-asserted-identity") => Self::AssertedIdentity,
            _ => Self::Other,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Header<'a> {
    pub kind: HeaderKind,
    pub(super) after_colon: &'a [u8],
    /// The whole row, with its line end.
    pub row: &'a [u8],
}

impl<'a> Header<'a> {
    pub fn name(&self) -> &'a [u8] {
        trim_end(&self.row[..position(self.row, |block| block.is(b':'))])
    }

    /// Trimmed; it may hold folds.
    #[inline(always)]
    pub fn value(&self) -> &'a [u8] {
        match self.after_colon {
            [b' ', value @ ..] if is_trimmed(value) => value,
            other => trim(other),
        }
    }
}

/// Iterates over header rows up to the empty line.
#[derive(Clone, Debug)]
pub struct Headers<'a> {
    /// What has not been read yet.
    pub(super) rest: &'a [u8],
    /// A line ended in a lone CR or LF. It still ends the row, so that no value holds one.
    pub(super) bad_line_end: bool,
    pub(super) folded: bool,
}

impl<'a> Headers<'a> {
    pub fn new(text: &'a [u8]) -> Self {
        Self { rest: text, bad_line_end: false, folded: false }
    }

    /// Takes one line with no regard to folding, as the start line needs.
    #[inline(always)]
    pub(super) fn take_line(&mut self) -> &'a [u8] {
        let (end, next) = self.line_end(0);
        let line = &self.rest[..end];
        self.rest = &self.rest[next..];
        line
    }

    /// Where the line that holds `from` ends, and where the next one starts.
    #[inline(always)]
    fn line_end(&mut self, from: usize) -> (usize, usize) {
        let end = from + position(&self.rest[from..], |block| block.is(b'\r') | block.is(b'\n'));
        match self.rest.get(end..) {
            Some([b'\r', b'\n', ..]) => (end, end + 2),
            None | Some([]) => (self.rest.len(), self.rest.len()),
            Some(_) => {
                self.bad_line_end = true;
                (end, end + 1)
            }
        }
    }
}

impl<'a> Iterator for Headers<'a> {
    type Item = Header<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Header<'a>> {
        // Searching all the rest, and not just the line, lets a short line use a whole vector too.
        let name_length =
            position(self.rest, |block| block.is(b':') | block.is_within(0, 0x1f) & !block.is(b'\t'));
        let has_colon = self.rest.get(name_length) == Some(&b':');
        if name_length == 0 && !has_colon {
            return None;
        }
        let (mut end, mut next) = self.line_end(name_length);
        while matches!(self.rest.get(next), Some(b' ' | b'\t')) {
            self.folded = true;
            (end, next) = self.line_end(next);
        }
        let (row, rest) = self.rest.split_at(next);
        self.rest = rest;
        Some(match row.get(name_length + 1..end).filter(|_| has_colon) {
            Some(after_colon) => {
                Header { kind: HeaderKind::of(trim_end(&row[..name_length])), after_colon, row }
            }
            None => Header { kind: HeaderKind::Malformed, after_colon: &[], row },
        })
    }
}
