//! An international number, or the leading digits of one.

use std::fmt;

/// E.164 allows no more.
pub const MAX_DIGITS: usize = 15;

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
pub struct Number {
    digits: [u8; MAX_DIGITS],
    length: u8,
}

impl Number {
    #[inline(always)]
    pub fn from_digits(digits: &[u8]) -> Option<Self> {
        Self::join(&[], digits)
    }

    /// The number made of `head` followed by `tail`.
    #[inline(always)]
    pub fn join(head: &[u8], tail: &[u8]) -> Option<Self> {
        let length = head.len() + tail.len();
        if length == 0 || length > MAX_DIGITS {
            return None;
        }
        let mut digits = [b'0'; MAX_DIGITS];
        digits[..head.len()].copy_from_slice(head);
        digits[head.len()..length].copy_from_slice(tail);
        let decimal = digits.iter().fold(true, |all, digit| all & digit.is_ascii_digit());
        decimal.then_some(Self { digits, length: length as u8 })
    }

    /// The inverse of [`Self::value`] and [`Self::length`].
    pub fn from_value(mut value: u64, length: usize) -> Option<Self> {
        if length == 0 || value >= *POWERS_OF_TEN.get(length)? {
            return None;
        }
        let mut digits = [b'0'; MAX_DIGITS];
        for digit in digits[..length].iter_mut().rev() {
            *digit = b'0' + (value % 10) as u8;
            value /= 10;
        }
        Some(Self { digits, length: length as u8 })
    }

    /// Reads `+` and digits, as configuration files hold them.
    pub fn from_global(text: &str) -> Option<Self> {
        Self::from_digits(text.strip_prefix('+')?.as_bytes())
    }

    pub fn digits(&self) -> &[u8] {
        &self.digits[..self.length()]
    }

    pub fn length(&self) -> usize {
        usize::from(self.length)
    }

    #[inline]
    pub fn value(&self) -> u64 {
        // Right-aligns the digits in sixteen bytes, and folds each eight in three multiplications.
        let mut bytes = [0; 16];
        bytes[..MAX_DIGITS].copy_from_slice(&self.digits);
        let aligned = u128::from_le_bytes(bytes) << (8 * (16 - self.length()));
        let eight_digits = |digits: u64| {
            let twos = (digits & 0x0f0f_0f0f_0f0f_0f0f).wrapping_mul(10 << 8 | 1) >> 8;
            let fours = (twos & 0x00ff_00ff_00ff_00ff).wrapping_mul(100 << 16 | 1) >> 16;
            (fours & 0x0000_ffff_0000_ffff).wrapping_mul(10_000 << 32 | 1) >> 32
        };
        eight_digits(aligned as u64) * 100_000_000 + eight_digits((aligned >> 64) as u64)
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
        assert!(Number::from_digits(b"44a").is_none());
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
