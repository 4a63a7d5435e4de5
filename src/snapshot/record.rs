//! A row's columns other than its number, and their encoding inside a cell.

use super::{Extras, MAX_TEXT_BYTES};
use crate::number::{Code, MAX_DIGITS, Number};

/// Seconds since 1970, UTC.
pub type Timestamp = i64;
pub const ALWAYS: Timestamp = Timestamp::MIN;
pub const FOREVER: Timestamp = Timestamp::MAX;

const TEXTS: usize = 7;
const TIME_DEFAULTS: [Timestamp; 3] = [ALWAYS, FOREVER, ALWAYS];
const HOSTED: u16 = 1 << 10;
const NOT_HOSTED: u16 = 1 << 11;
const DELETED: u16 = 1 << 12;
const NO_ROW: u16 = 1 << 13;
const HAS_ORIGIN: u16 = 1 << 14;
const HAS_EXTRAS: u16 = 1 << 15;

/// What a full feed needs to know of a row, in order to change only its own. It has no part in routing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Origin {
    /// The id of the full feed that gave the row, or 0.
    pub feed: u32,
    /// A hash of the full feed's row that this one took the place of, or 0.
    pub overrules: u32,
}

/// One version of one key. An empty text is an empty column.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record<'a> {
    /// An RN pattern, or `!` for a number that is never marked.
    pub rn: &'a [u8],
    pub carrier: &'a [u8],
    pub cic: &'a [u8],
    pub rate_code: &'a [u8],
    /// Digits that may end in `x`s, `!` for a barred number, or `=` for one that is neither barred nor translated.
    pub target: &'a [u8],
    pub tenant: &'a [u8],
    /// Digits that the caller's number starts with.
    pub caller: &'a [u8],
    pub valid_from: Timestamp,
    pub valid_until: Timestamp,
    /// When a delta with no `valid_from` gave the key this RN.
    pub applied_at: Timestamp,
    pub hosted: Option<bool>,
    /// A scheduled delete: from `valid_from` on, the key has no row.
    pub deleted: bool,
    /// In a [past](Self::is_past) record: the key had no row then.
    pub had_no_row: bool,
    pub origin: Origin,
    pub extras: Extras<'a>,
}

impl Default for Record<'_> {
    fn default() -> Self {
        Self::assemble([&[]; TEXTS], TIME_DEFAULTS, 0)
    }
}

impl<'a> Record<'a> {
    /// With the pattern, this is the row's key.
    pub fn scope(&self) -> (&'a [u8], &'a [u8]) {
        (self.tenant, self.caller)
    }

    #[inline(always)]
    pub fn rn_for(&self, number: &Number) -> Option<Code> {
        if self.rn.is_empty() || self.is_unmarked() { None } else { Code::expand(self.rn, number) }
    }

    pub fn is_unmarked(&self) -> bool {
        self.rn == b"!"
    }

    /// Whether it says which network serves its numbers.
    pub fn names_a_network(&self) -> bool {
        !self.rn.is_empty() || !self.cic.is_empty() || self.hosted.is_some()
    }

    pub fn is_bar(&self) -> bool {
        self.target == b"!"
    }

    /// The number that this row translates `number` to. Each trailing `x` takes one of its last digits.
    #[inline]
    pub fn target_for(&self, number: &Number) -> Option<Number> {
        if self.target.is_empty() {
            return None;
        }
        let (fixed, wildcards) = self.target_parts();
        Number::from_digits(fixed)?;
        Number::join(fixed, &number.digits()[number.length().saturating_sub(wildcards)..])
    }

    /// The oldest version of the file format that can hold it.
    pub(super) fn format_version(&self) -> u32 {
        match self.target {
            _ if !self.extras.0.is_empty() => 4,
            _ if self.origin != Origin::default() => 3,
            b"=" | [.., b'x'] => 2,
            _ => 1,
        }
    }

    fn target_parts(&self) -> (&'a [u8], usize) {
        let wildcards = self.target.iter().rev().take_while(|&&byte| byte == b'x').count();
        (&self.target[..self.target.len() - wildcards], wildcards)
    }

    /// The record that remembers where a key's numbers were served until `until`, for the porting window.
    /// It is written as a delete, so that a reader that knows nothing of the past never routes by it.
    pub fn past((tenant, caller): (&'a [u8], &'a [u8]), row: Option<&Self>, until: Timestamp) -> Self {
        let Self { rn, cic, hosted, .. } = row.copied().unwrap_or_default();
        let had_no_row = row.is_none();
        Self {
            rn,
            cic,
            hosted,
            tenant,
            caller,
            valid_until: until,
            deleted: true,
            had_no_row,
            ..Self::default()
        }
    }

    #[inline]
    pub fn is_past(&self) -> bool {
        self.deleted && self.valid_until != FOREVER
    }

    /// When the key took this RN, or [`ALWAYS`] if that was long ago or is unknown.
    pub fn ported_at(&self) -> Timestamp {
        self.valid_from.max(self.applied_at)
    }

    /// Appends the record to a cell. Callers keep texts within [`MAX_TEXT_BYTES`].
    pub fn encode(&self, cell: &mut Vec<u8>) {
        let start = cell.len();
        cell.extend_from_slice(&[0, 0]);
        let mut flags = if self.deleted { DELETED } else { 0 };
        flags |= if self.had_no_row { NO_ROW } else { 0 };
        flags |= self.hosted.map_or(0, |hosted| if hosted { HOSTED } else { NOT_HOSTED });
        for (bit, text) in self.texts().into_iter().enumerate().filter(|(_, text)| !text.is_empty()) {
            let text = &text[..text.len().min(MAX_TEXT_BYTES)];
            flags |= 1 << bit;
            cell.push(text.len() as u8);
            cell.extend_from_slice(text);
        }
        for (index, time) in [self.valid_from, self.valid_until, self.applied_at].into_iter().enumerate() {
            if time != TIME_DEFAULTS[index] {
                flags |= 1 << (TEXTS + index);
                cell.extend_from_slice(&time.to_le_bytes());
            }
        }
        if self.origin != Origin::default() {
            flags |= HAS_ORIGIN;
            cell.extend_from_slice(
                [self.origin.feed, self.origin.overrules].map(u32::to_le_bytes).as_flattened(),
            );
        }
        if !self.extras.0.is_empty() {
            flags |= HAS_EXTRAS;
            cell.extend_from_slice(&(self.extras.0.len() as u16).to_le_bytes());
            cell.extend_from_slice(self.extras.0);
        }
        cell[start..start + 2].copy_from_slice(&flags.to_le_bytes());
    }

    /// Whether every field holds only what an import can put there, so that it is safe in a URI or a log.
    pub(super) fn is_sound(&self) -> bool {
        let is_code = |text: &[u8]| text.iter().all(|b| b.is_ascii_hexdigit() || b"+x".contains(b));
        let is_digits = |text: &[u8]| text.is_empty() || Number::from_digits(text).is_some();
        let is_text =
            |text: &[u8]| std::str::from_utf8(text).is_ok_and(|text| !text.contains(char::is_control));
        let is_translation =
            self.target.len() <= MAX_DIGITS && Number::from_digits(self.target_parts().0).is_some();
        (self.is_unmarked() || is_code(self.rn))
            && is_code(self.cic)
            && (matches!(self.target, b"" | b"!" | b"=") || is_translation)
            && is_digits(self.caller)
            && [self.carrier, self.rate_code, self.tenant].into_iter().all(is_text)
            && self.extras.is_sound(is_text)
    }

    fn texts(&self) -> [&'a [u8]; TEXTS] {
        [self.rn, self.carrier, self.cic, self.rate_code, self.target, self.tenant, self.caller]
    }

    #[inline]
    fn assemble(texts: [&'a [u8]; TEXTS], times: [Timestamp; 3], flags: u16) -> Self {
        let [rn, carrier, cic, rate_code, target, tenant, caller] = texts;
        let [valid_from, valid_until, applied_at] = times;
        let hosted = (flags & (HOSTED | NOT_HOSTED) != 0).then_some(flags & HOSTED != 0);
        let deleted = flags & DELETED != 0;
        Self {
            rn,
            carrier,
            cic,
            rate_code,
            target,
            tenant,
            caller,
            valid_from,
            valid_until,
            applied_at,
            hosted,
            deleted,
            had_no_row: flags & NO_ROW != 0,
            origin: Origin::default(),
            extras: Extras::default(),
        }
    }
}

/// Iterates over a cell, whose records are sorted by scope and then `valid_from`, each scope's past first.
/// It stops early, with bytes left over, at a record that is cut short.
#[derive(Clone, Copy, Debug)]
pub struct Records<'a>(pub &'a [u8]);

impl<'a> Records<'a> {
    /// The cell's one record, if that holds always and for everyone, and neither bars nor translates. Nearly all do.
    #[inline(always)]
    pub(super) fn only_plain(mut self) -> Option<Record<'a>> {
        const PLAIN: u16 = 0b1111 | HOSTED | NOT_HOSTED | HAS_ORIGIN | HAS_EXTRAS;
        let flags = u16::from_le_bytes(*self.0.first_chunk()?);
        if flags & !PLAIN != 0 {
            return None;
        }
        self.take_record(flags & PLAIN).filter(|_| self.0.is_empty())
    }

    #[inline(always)]
    fn take_record(&mut self, flags: u16) -> Option<Record<'a>> {
        let mut rest = self.0.get(2..)?;
        let mut texts = [&[][..]; TEXTS];
        for (bit, text) in texts.iter_mut().enumerate() {
            if flags >> bit & 1 == 1 {
                let (&length, after_length) = rest.split_first()?;
                (*text, rest) = after_length.split_at_checked(usize::from(length))?;
            }
        }
        let mut times = TIME_DEFAULTS;
        for (index, time) in times.iter_mut().enumerate() {
            if flags >> (TEXTS + index) & 1 == 1 {
                let (bytes, after_time) = rest.split_first_chunk()?;
                (*time, rest) = (Timestamp::from_le_bytes(*bytes), after_time);
            }
        }
        let mut origin = Origin::default();
        if flags & HAS_ORIGIN != 0 {
            let (bytes, after_origin) = rest.split_first_chunk()?;
            let both = u64::from_le_bytes(*bytes);
            (origin, rest) = (Origin { feed: both as u32, overrules: (both >> 32) as u32 }, after_origin);
        }
        let mut extras = Extras::default();
        if flags & HAS_EXTRAS != 0 {
            let (length, after_length) = rest.split_first_chunk()?;
            (extras.0, rest) = after_length.split_at_checked(u16::from_le_bytes(*length).into())?;
        }
        self.0 = rest;
        Some(Record { origin, extras, ..Record::assemble(texts, times, flags) })
    }
}

impl<'a> Iterator for Records<'a> {
    type Item = Record<'a>;

    #[inline]
    fn next(&mut self) -> Option<Record<'a>> {
        self.take_record(u16::from_le_bytes(*self.0.first_chunk()?))
    }
}
