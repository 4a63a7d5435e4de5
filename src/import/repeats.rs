//! Numbers are many and answers few, so most lines of a table differ from an earlier one only in
//! their number. This remembers what the rest of such a line meant, so that it is checked only once.

use hashbrown::HashMap;

use crate::number::{DialPlan, MIN_SHARED_DIGITS, Number};
use crate::store::RowContent;

const MAX_REMEMBERED: usize = 65_536;
const MAX_REST_BYTES: usize = 256;

#[derive(Clone, Copy)]
struct Meaning {
    content: RowContent,
    /// A number that ends in these digits has its RN stored as a pattern, so its row is another one.
    rn_ending: Option<[u8; MIN_SHARED_DIGITS]>,
}

/// For one file whose first column is the number, and feeds nothing else.
pub struct Repeats {
    delimiter: u8,
    meanings: HashMap<Box<[u8]>, Meaning, foldhash::fast::RandomState>,
}

impl Repeats {
    pub fn new(delimiter: u8) -> Self {
        Self { delimiter, meanings: HashMap::default() }
    }

    #[inline]
    pub fn recognise(&self, line: &[u8]) -> Option<(Number, RowContent)> {
        let (number, rest) = self.split(line)?;
        let meaning = self.meanings.get(rest)?;
        let is_shared = meaning.rn_ending.is_some_and(|ending| number.digits().ends_with(&ending));
        let is_as_written = DialPlan::without_trunk_prefix(&number, DialPlan::allows).is_none();
        (is_as_written && !is_shared).then_some((number, meaning.content))
    }

    /// `rn` and `content` are what `line` was read as, with no help from its number.
    pub fn remember(&mut self, line: &[u8], rn: &[u8], content: RowContent) {
        if let Some((_, rest)) = self.split(line).filter(|(_, rest)| rest.len() <= MAX_REST_BYTES)
            && self.meanings.len() < MAX_REMEMBERED
        {
            self.meanings.insert(rest.into(), Meaning { content, rn_ending: rn.last_chunk().copied() });
        }
    }

    /// A plain international number, and the rest of the line from any delimiter on.
    #[inline]
    fn split<'a>(&self, line: &'a [u8]) -> Option<(Number, &'a [u8])> {
        let text = line.strip_prefix(b"+").filter(|text| text.first() != Some(&b'0'))?;
        let end = text.iter().position(|&byte| byte == self.delimiter).unwrap_or(text.len());
        Some((Number::from_digits(&text[..end])?, &text[end..]))
    }
}
