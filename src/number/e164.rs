//! An international number, or the leading digits of one.

use std::fmt;

use crate::short_copy::copy_short;

/// E.164 allows no more.
pub const MAX_DIGITS: usize = 15;

const ZEROS: u64 = u64::from_le_bytes([b'0'; 8]);

pub const POWERS_OF_TEN: [u64; MAX_DIGITS + 1] = {
    let mut powers = [1; MAX_DIGITS + 1];
    let mut exponent = 1;
    while exponent <= MAX_DIGITS {
        powers[exponent] = powers[exponent - 1] * 10;
        exponent += 1;
    }
    powers
};

/// One to fifteen decimal digits, country code first.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[repr(align(8))]
pub struct Number(
    /// The digits, then `0`s, and in the last byte the length. As one array it moves in one instruction.
    [u8; MAX_DIGITS + 1],
);

impl Number {
    #[inline(always)]
    pub fn from_digits(digits: &[u8]) -> Option<Self> {
        let (Some(first), Some(last), length @ ..=MAX_DIGITS) =
            (digits.first_chunk(), digits.last_chunk(), digits.len())
        else {
            return Self::join(&[], digits);
        };
        // The two ends overlap. What is shifted in behind them is zeros, as the padding must be.
        let after_first = (u64::from_le_bytes(*last) ^ ZEROS) >> 8 >> (8 * (MAX_DIGITS - length));
        Self::from_words([u64::from_le_bytes(*first) ^ ZEROS, after_first], length)
    }

    /// From the values of its digits, one in each byte, and zeros after them.
    #[inline(always)]
    pub(crate) fn from_words([first, second]: [u64; 2], length: usize) -> Option<Self> {
        let over_nine = |word: u64| (word.wrapping_add(0x7676_7676_7676_7676) | word) & 0x8080_8080_8080_8080;
        let is_sound = over_nine(first) | over_nine(second) == 0 && (1..=MAX_DIGITS).contains(&length);
        let second = (second ^ ZEROS) & u64::MAX >> 8 | (length as u64) << 56;
        is_sound.then_some(Self((u128::from(second) << 64 | u128::from(first ^ ZEROS)).to_le_bytes()))
    }

    /// The number made of `head` followed by `tail`.
    #[inline]
    pub fn join(head: &[u8], tail: &[u8]) -> Option<Self> {
        let (mut digits, length) = ([b'0'; 16], head.len() + tail.len());
        let (start, end) = digits.get_mut(..length)?.split_at_mut(head.len());
        copy_short(start, head);
        copy_short(end, tail);
        let words = u128::from_le_bytes(digits);
        Self::from_words([words as u64 ^ ZEROS, (words >> 64) as u64 ^ ZEROS], length)
    }

    /// The inverse of [`Self::value`] and [`Self::length`].
    pub fn from_value(mut value: u64, length: usize) -> Option<Self> {
        if length == 0 || value >= *POWERS_OF_TEN.get(length)? {
            return None;
        }
        let mut digits = [b'0'; MAX_DIGITS + 1];
        digits[MAX_DIGITS] = length as u8;
        for digit in digits[..length].iter_mut().rev() {
            *digit = b'0' + (value % 10) as u8;
            value /= 10;
        }
        Some(Self(digits))
    }

    /// Reads `+` and digits, as configuration files hold them.
    pub fn from_global(text: &str) -> Option<Self> {
        Self::from_digits(text.strip_prefix('+')?.as_bytes())
    }

    pub fn digits(&self) -> &[u8] {
        &self.0[..self.length()]
    }

    pub fn length(&self) -> usize {
        // The mask changes nothing, but shows the compiler that no slice by it can be out of bounds.
        usize::from(self.0[MAX_DIGITS] & 15)
    }

    #[inline]
    pub fn value(&self) -> u64 {
        // Right-aligns the digits in sixteen bytes.
        let aligned = u128::from_le_bytes(self.0) << (8 * (16 - self.length()));
        value_of_eight_digits(aligned as u64) * 100_000_000 + value_of_eight_digits((aligned >> 64) as u64)
    }

    /// The country code, or `None` where the digits are too few to tell or start with 0.
    #[inline]
    pub fn country_code(&self) -> Option<&[u8]> {
        Self::country_code_in(self.digits())
    }

    /// The same, for the digits of any global number or code.
    #[inline]
    pub fn country_code_in(digits: &[u8]) -> Option<&[u8]> {
        let length = match digits {
            [b'0', ..] => return None,
            [b'1' | b'7', ..] => 1,
            [b'2', b'0' | b'7', ..]
            | [b'3', b'0'..=b'4' | b'6' | b'9', ..]
            | [b'4', b'0' | b'1' | b'3'..=b'9', ..]
            | [b'5', b'1'..=b'8', ..]
            | [b'6', b'0'..=b'6', ..]
            | [b'8', b'1' | b'2' | b'4' | b'6', ..]
            | [b'9', b'0'..=b'5' | b'8', ..] => 2,
            _ => 3,
        };
        digits.get(..length)
    }

    /// The country code as an integer below 1,000.
    pub fn country(&self) -> Option<u16> {
        Some(self.country_code()?.iter().fold(0, |code, digit| code * 10 + u16::from(digit - b'0')))
    }
}

/// The first digit is in the lowest byte. They are folded in three multiplications.
#[inline(always)]
pub fn value_of_eight_digits(digits: u64) -> u64 {
    let twos = (digits & 0x0f0f_0f0f_0f0f_0f0f).wrapping_mul(10 << 8 | 1) >> 8;
    let fours = (twos & 0x00ff_00ff_00ff_00ff).wrapping_mul(100 << 16 | 1) >> 16;
    (fours & 0x0000_ffff_0000_ffff).wrapping_mul(10_000 << 32 | 1) >> 32
}

impl fmt::Display for Number {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "+{}", self.digits().escape_ascii())
    }
}

impl fmt::Debug for Number {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_is_one_to_fifteen_digits() {
        assert!(Number::from_digits(b"").is_none());
        assert!(Number::from_digits(b"123456789012345").is_some());
        assert!(Number::from_digits(b"1234567890123456").is_none());
        for (length, place, byte) in (1..=15).flat_map(|length| {
            (0..length).flat_map(move |place| (0..=255).map(move |byte| (length, place, byte)))
        }) {
            let mut text = b"918273645509182"[..length].to_vec();
            text[place] = byte;
            let number = Number::from_digits(&text);
            assert_eq!(number.as_ref().map(Number::digits), byte.is_ascii_digit().then_some(&text[..]));
            assert_eq!(number, Number::join(&text[..place], &text[place..]));
        }
    }

    #[test]
    fn value_and_length_give_the_number_back() {
        for text in ["0", "007", "447700900123", "999999999999999"] {
            let number = Number::from_digits(text.as_bytes()).unwrap();
            assert_eq!(Number::from_value(number.value(), number.length()), Some(number));
        }
        assert_eq!(Number::from_value(100, 2), None);
    }
}
