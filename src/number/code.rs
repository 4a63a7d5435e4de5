//! Routing numbers and carrier identification codes (RFC 4694). Both are strings
//! of hex digits, global with a `+` or local without, and never integers.

use std::fmt;

use arrayvec::ArrayVec;

use super::{Number, is_separator};
use crate::short_copy::copy_short;

/// A `+` and up to 31 digits: room for a porting prefix in front of a whole number.
const MAX_CODE_BYTES: usize = 32;

/// A shorter common ending is too often chance, and each chance costs a dictionary entry.
pub const MIN_SHARED_DIGITS: usize = 6;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum CodeError {
    #[error("it has no digits")]
    Empty,
    #[error("it may hold only hex digits, after an optional +")]
    Character,
    #[error("a + must be followed by a country code")]
    CountryCode,
    #[error("it is longer than {MAX_CODE_BYTES} characters")]
    TooLong,
}

/// A routing number or carrier identification code, without separators.
#[derive(Clone, PartialEq, Eq, Hash, Default)]
pub struct Code(ArrayVec<u8, MAX_CODE_BYTES>);

impl Code {
    pub fn parse(text: impl IntoIterator<Item = u8>) -> Result<Self, CodeError> {
        let mut code = Self::default();
        for byte in text {
            if byte.is_ascii_hexdigit() || byte == b'+' && code.0.is_empty() {
                code.0.try_push(byte).map_err(|_| CodeError::TooLong)?;
            } else if !is_separator(byte) {
                return Err(CodeError::Character);
            }
        }
        match code.as_bytes() {
            [] | [b'+'] => Err(CodeError::Empty),
            [b'+', first, ..] if !matches!(first, b'1'..=b'9') => Err(CodeError::CountryCode),
            _ => Ok(code),
        }
    }

    /// The code that a stored [`RnPattern`] gives `number`: each trailing `x` takes one of its last digits.
    #[inline(always)]
    pub fn expand(pattern: &[u8], number: &Number) -> Option<Self> {
        if pattern.ends_with(b"x") {
            return Self::with_ending(pattern, number);
        }
        let mut code = Self(ArrayVec::from([0; MAX_CODE_BYTES]));
        copy_short(code.0.get_mut(..pattern.len())?, pattern);
        code.0.truncate(pattern.len());
        Some(code)
    }

    fn with_ending(pattern: &[u8], number: &Number) -> Option<Self> {
        let wildcards = pattern.iter().rev().take_while(|&&byte| byte == b'x').count();
        let mut code = Self(ArrayVec::try_from(&pattern[..pattern.len() - wildcards]).ok()?);
        let ending = &number.digits()[number.length().saturating_sub(wildcards)..];
        code.0.try_extend_from_slice(ending).ok()?;
        Some(code)
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn global(number: &Number) -> Self {
        Self(b"+".iter().chain(number.digits()).copied().collect())
    }

    /// Without the `+` of a global code.
    pub fn digits(&self) -> &[u8] {
        self.0.strip_prefix(b"+").unwrap_or(&self.0)
    }

    pub fn is_global(&self) -> bool {
        self.0.first() == Some(&b'+')
    }
}

impl fmt::Display for Code {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.escape_ascii().fmt(formatter)
    }
}

impl fmt::Debug for Code {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

/// A routing number as tables hold it: a [`Code`] that may end in `x`s.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct RnPattern(Code);

impl RnPattern {
    pub fn parse(text: &[u8]) -> Result<Self, CodeError> {
        let is_wildcard = |byte: u8| byte | 0x20 == b'x';
        let (fixed, ending) = text.split_at(text.iter().position(|&b| is_wildcard(b)).unwrap_or(text.len()));
        let mut code = Code::parse(fixed.iter().copied())?;
        for &byte in ending.iter().filter(|&&byte| !is_separator(byte)) {
            if !is_wildcard(byte) {
                return Err(CodeError::Character);
            }
            code.0.try_push(b'x').map_err(|_| CodeError::TooLong)?;
        }
        Ok(Self(code))
    }

    /// The one spelling of this RN for a single number. An RN that ends in the subscriber's
    /// own digits becomes a pattern, which all such rows share.
    pub fn canonical_for(self, number: &Number) -> Self {
        let Some(mut code) = Code::expand(self.as_bytes(), number) else { return self };
        let kept = 1 + usize::from(code.is_global());
        let endings = code.0[kept..].iter().rev().zip(number.digits().iter().rev());
        let shared = endings.take_while(|(ours, theirs)| ours == theirs).count();
        if shared >= MIN_SHARED_DIGITS {
            let start = code.0.len() - shared;
            code.0[start..].fill(b'x');
        }
        Self(code)
    }

    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn number(text: &str) -> Number {
        Number::from_global(text).unwrap()
    }

    #[test]
    fn codes_keep_their_spelling_less_separators() {
        for (text, kept) in [("D7702", "D7702"), ("0288", "0288"), ("+1-202-544-0000", "+12025440000")] {
            assert_eq!(Code::parse(text.bytes()).unwrap().to_string(), kept);
        }
        for text in ["", "+", "+0", "+D1", "12*", "1+2", "1 2", "12\r\n", &"1".repeat(33)] {
            assert!(Code::parse(text.bytes()).is_err(), "{text:?}");
        }
    }

    #[test]
    fn wildcards_take_the_last_digits() {
        let rn = Code::expand(b"+447991xxxxxxxxx", &number("+447818012345")).unwrap();
        assert_eq!(rn.to_string(), "+447991818012345");
        assert!(RnPattern::parse(b"+44x1").is_err());
        assert!(RnPattern::parse(b"xxx").is_err());
    }

    #[test]
    fn an_rn_that_ends_in_the_number_becomes_a_pattern_and_back() {
        for (rn, stored) in [
            ("+447991818012345", "+447991xxxxxxxxx"),
            ("+447818012345", "+4xxxxxxxxxxx"),
            ("+447992345", "+447992345"),
            ("5xx", "545"),
        ] {
            let subscriber = number("+447818012345");
            let given = RnPattern::parse(rn.as_bytes()).unwrap();
            let canonical = given.clone().canonical_for(&subscriber);
            assert_eq!(canonical.as_bytes(), stored.as_bytes());
            assert_eq!(
                Code::expand(canonical.as_bytes(), &subscriber),
                Code::expand(given.as_bytes(), &subscriber)
            );
        }
    }
}
