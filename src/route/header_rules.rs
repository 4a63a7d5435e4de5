//! The headers that a dialect adds to what a peer is sent, and those that are kept from it.

use super::template::{Piece, bit, pieces};
use crate::sip::{is_essential_header, is_header_name, is_same_header, long_name};

/// Where a slot stands in a header's value, which settles how a row's text is written there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Quoting {
    /// It is the whole value, so it can be written as it is.
    Alone,
    InQuotes,
    /// Beside other text, as in a URI or a parameter.
    Escaped,
}

/// One entry of a dialect's `headers`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct HeaderTemplate {
    pub name: String,
    pub(super) pieces: Vec<(Piece, Quoting)>,
    /// A bit for each slot that it uses. It is left out if one of them is empty.
    pub(super) slots: u8,
}

impl HeaderTemplate {
    pub fn parse(name: &str, value: &str) -> Result<Self, String> {
        check_name(name)?;
        let all = pieces(value.trim(), |character| !character.is_control())?;
        let (is_alone, mut is_in_quotes, mut slots) = (all.len() == 1, false, 0);
        let mut with_quoting = |piece: Piece| {
            match &piece {
                Piece::Text(text) => {
                    is_in_quotes ^= text.replace("\\\\", "").replace("\\\"", "").matches('"').count() % 2 == 1
                }
                Piece::Slot(slot) => slots |= bit(*slot),
                Piece::Column(_) => {}
            }
            let beside_text = if is_in_quotes { Quoting::InQuotes } else { Quoting::Escaped };
            (piece, if is_alone { Quoting::Alone } else { beside_text })
        };
        let pieces = all.into_iter().map(&mut with_quoting).collect();
        Ok(Self { name: name.to_owned(), pieces, slots })
    }
}

/// One entry of a dialect's `remove_headers`: a name, or with a final `*` the start of names.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct HeaderPattern(String);

impl HeaderPattern {
    pub fn parse(text: &str) -> Result<Self, String> {
        match text.strip_suffix('*').unwrap_or(text) {
            start if start.contains('*') => return Err("a * may stand only at the end".to_owned()),
            _ => check_name(text)?,
        }
        Ok(Self(text.to_owned()))
    }

    fn matches(&self, name: &[u8]) -> bool {
        match self.0.as_bytes() {
            [start @ .., b'*'] => {
                let name = long_name(name);
                name.get(..start.len()).is_some_and(|own| own.eq_ignore_ascii_case(start))
                    && !is_essential_header(name)
            }
            whole => is_same_header(whole, name),
        }
    }
}

impl std::fmt::Display for HeaderPattern {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&self.0)
    }
}

fn check_name(name: &str) -> Result<(), String> {
    match name.as_bytes() {
        bytes if !is_header_name(bytes) => Err(format!("{name:?} is not a header's name")),
        bytes if is_essential_header(bytes) => {
            Err(format!("SIP needs {name}, so it can be neither set nor removed"))
        }
        _ => Ok(()),
    }
}

/// What is kept from one peer.
#[derive(Debug)]
pub struct HeaderFilter {
    pub removed: Vec<HeaderPattern>,
    /// The names in its dialect's `headers`. A call's own are removed, even where ours is left out.
    pub replaced: Vec<String>,
    /// RFC 3325: it is given no identity that is to be private, and none that it asserts is passed on.
    pub is_outside_trust_domain: bool,
}

impl HeaderFilter {
    pub fn removes(&self, name: &[u8]) -> bool {
        self.removed.iter().any(|pattern| pattern.matches(name))
    }

    pub fn replaces(&self, name: &[u8]) -> bool {
        self.replaced.iter().any(|own| is_same_header(own.as_bytes(), name))
    }
}
