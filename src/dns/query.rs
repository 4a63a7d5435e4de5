//! Reads a query: its one question, and its OPT record. Any other record is checked and passed over.

use super::name::{MAX_LABEL_BYTES, MAX_NAME_BYTES, digit_labels};
use super::{HEADER_BYTES, kind};

/// A query has a use for three at most, and each costs time to check.
const MAX_RECORDS: usize = 16;
const MAX_POINTERS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub id: u16,
    pub flags: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Question<'a> {
    /// Uncompressed, and in the case that it came in.
    pub name: &'a [u8],
    pub kind: u16,
    pub class: u16,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Edns {
    pub udp_bytes: u16,
    pub version: u8,
    pub wants_dnssec: bool,
}

/// As much as could be read, which is what its answer repeats.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Query<'a> {
    pub header: Header,
    pub question: Option<Question<'a>>,
    pub edns: Option<Edns>,
    pub is_malformed: bool,
}

/// Why a packet gets no answer at all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unreadable {
    TooShort,
    /// Answering one would let two servers answer each other for ever.
    Response,
}

impl Header {
    pub fn is_standard_query(self) -> bool {
        self.flags & 0x7800 == 0
    }
}

impl<'a> Query<'a> {
    #[inline]
    pub fn read(message: &'a [u8]) -> Result<Self, Unreadable> {
        let header = message.first_chunk::<HEADER_BYTES>().ok_or(Unreadable::TooShort)?.as_chunks().0;
        let [id, flags, counts @ ..]: [u16; 6] = std::array::from_fn(|at| u16::from_be_bytes(header[at]));
        if flags & 0x8000 != 0 {
            return Err(Unreadable::Response);
        }
        let mut query =
            Self { header: Header { id, flags }, question: None, edns: None, is_malformed: false };
        query.is_malformed = query.read_sections(message, counts.map(usize::from)).is_none();
        Ok(query)
    }

    #[inline]
    fn read_sections(
        &mut self,
        message: &'a [u8],
        [questions, answers, authorities, additional]: [usize; 4],
    ) -> Option<()> {
        let word = |at: usize| message.get(at..)?.first_chunk().copied().map(u16::from_be_bytes);
        let mut at = HEADER_BYTES;
        if questions > 0 {
            let end = end_of_question_name(message).filter(|_| questions == 1)?;
            self.question =
                Some(Question { name: &message[at..end], kind: word(end)?, class: word(end + 2)? });
            at = end + 4;
        }
        let records = Some(answers + authorities + additional).filter(|&records| records <= MAX_RECORDS)?;
        for index in 0..records {
            let fields = end_of_name(message, at)?;
            let is_opt = word(fields)? == kind::OPT;
            // A faulty OPT is answered with one, which shows that it is not EDNS that we lack (RFC 6891 7).
            if is_opt && self.edns.replace(Edns::default()).is_some() {
                return None;
            }
            let data = message.get(fields + 10..)?.get(..word(fields + 8)?.into())?;
            if is_opt {
                (fields == at + 1 && index >= answers + authorities && are_whole_options(data))
                    .then_some(())?;
                let (version, wants_dnssec) = (word(fields + 4)? as u8, word(fields + 6)? & 0x8000 != 0);
                self.edns = Some(Edns { udp_bytes: word(fields + 2)?, version, wants_dnssec });
            }
            at = fields + 10 + data.len();
        }
        (at == message.len() && questions == 1).then_some(())
    }
}

/// Only the header comes before it, so it can have no pointer.
#[inline(always)]
fn end_of_question_name(message: &[u8]) -> Option<usize> {
    let name = message.get(HEADER_BYTES..)?;
    let (name, mut at) = (&name[..name.len().min(MAX_NAME_BYTES)], 2 * digit_labels(name).1);
    loop {
        match usize::from(*name.get(at)?) {
            0 => return Some(HEADER_BYTES + at + 1),
            label @ ..=MAX_LABEL_BYTES => at += 1 + label,
            _ => return None,
        }
    }
}

/// Where the name at `start` ends. Each pointer must lead further back than the last, so none can loop.
#[inline]
fn end_of_name(message: &[u8], start: usize) -> Option<usize> {
    let (mut at, mut earliest, mut length, mut pointers, mut end) = (start, start, 0, 0, None);
    while length < MAX_NAME_BYTES && pointers <= MAX_POINTERS {
        match usize::from(*message.get(at)?) {
            0 => return Some(end.unwrap_or(at + 1)),
            label @ ..=MAX_LABEL_BYTES => (at, length) = (at + 1 + label, length + 1 + label),
            high @ 0xc0.. => {
                end.get_or_insert(at + 2);
                at = Some((high & 0x3f) << 8 | usize::from(*message.get(at + 1)?))
                    .filter(|to| (HEADER_BYTES..earliest).contains(to))?;
                (earliest, pointers) = (at, pointers + 1);
            }
            _ => return None,
        }
    }
    None
}

fn are_whole_options(mut data: &[u8]) -> bool {
    while let [_, _, high, low, rest @ ..] = data {
        let Some(next) = rest.get(u16::from_be_bytes([*high, *low]).into()..) else { return false };
        data = next;
    }
    data.is_empty()
}
