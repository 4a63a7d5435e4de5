//! The small scanners that the header parsers share: character classes, numbers,
//! quoted strings, lists and parameters.

use super::vector::{position, split_before};
use crate::number::value_of_eight_digits;

pub fn is_token(byte: u8) -> bool {
    byte.is_ascii_alphanumeric()
        || matches!(byte, b'-' | b'.' | b'!' | b'%' | b'*' | b'_' | b'+' | b'`' | b'\'' | b'~')
}

/// Without blanks, or the line breaks of a fold, at the start.
#[inline(always)]
pub fn trim_start(text: &[u8]) -> &[u8] {
    if matches!(text, [0..=b' ', ..]) { skip_blanks(text) } else { text }
}

#[cold]
fn skip_blanks(mut text: &[u8]) -> &[u8] {
    while let [0..=b' ', rest @ ..] = text {
        text = rest;
    }
    text
}

#[inline(always)]
pub fn trim_end(mut text: &[u8]) -> &[u8] {
    while let [rest @ .., 0..=b' '] = text {
        text = rest;
    }
    text
}

#[inline(always)]
pub fn trim(text: &[u8]) -> &[u8] {
    if is_trimmed(text) { text } else { trim_both_ends(text) }
}

#[cold]
fn trim_both_ends(text: &[u8]) -> &[u8] {
    trim_end(trim_start(text))
}

/// It is not empty, and has no blank at either end.
#[inline(always)]
pub fn is_trimmed(text: &[u8]) -> bool {
    text.first().is_some_and(|&first| first > b' ') && text.last().is_some_and(|&last| last > b' ')
}

/// Compares with up to 24 constant bytes: lower-case letters, whose case is ignored, and digits, `-`, `.` or `/`.
#[inline(always)]
pub fn spells<const N: usize>(text: &[u8], lower: &[u8; N]) -> bool {
    let Ok(text) = <&[u8; N]>::try_from(text) else { return false };
    // Word by word, the last one overlapping; the constants fold away.
    let word = |bytes: &[u8; N], at: usize| {
        let mut word = [0; 8];
        word[..N.min(8)].copy_from_slice(&bytes[at..at + N.min(8)]);
        u64::from_le_bytes(word)
    };
    let agrees_at = |at| word(text, at) | (word(lower, at) & 0x4040_4040_4040_4040) >> 1 == word(lower, at);
    agrees_at(0) && (N <= 8 || agrees_at(N - 8)) && (N <= 16 || agrees_at(8))
}

/// Equality for short texts, with no call.
#[inline(always)]
pub fn is_same(one: &[u8], other: &[u8]) -> bool {
    let ends_agree = |length| {
        one.len() == length
            && one.first_chunk::<4>() == other.first_chunk()
            && one.last_chunk::<4>() == other.last_chunk()
    };
    match other.len() {
        length @ 4..=8 => ends_agree(length),
        _ => one == other,
    }
}

/// Splits off the leading bytes that `accept` takes.
#[inline(always)]
pub fn take_while(text: &[u8], accept: impl Fn(u8) -> bool) -> (&[u8], &[u8]) {
    text.split_at(text.iter().position(|&byte| !accept(byte)).unwrap_or(text.len()))
}

/// The number that opens `text`, with any leading zeros, and what follows it.
#[inline(always)]
pub fn leading_decimal(text: &[u8]) -> Option<(u32, &[u8])> {
    let (mut value, mut length) = (0u64, 0);
    while let Some(digit @ ..10) = text.get(length).map(|byte| byte.wrapping_sub(b'0')) {
        (value, length) = (value * 10 + u64::from(digit), length + 1);
        if value > u32::MAX.into() {
            return None;
        }
    }
    (length > 0).then(|| (value as u32, &text[length..]))
}

/// The same, for a number that seldom has fewer than four digits.
#[inline(always)]
pub fn leading_long_decimal(text: &[u8]) -> Option<(u32, &[u8])> {
    const EACH_BYTE: u64 = 0x0101_0101_0101_0101;
    let Some(word) = text.first_chunk() else { return leading_decimal(text) };
    let digits = u64::from_le_bytes(*word) ^ (u64::from(b'0') * EACH_BYTE);
    // A byte over 9 has its top bit set, or gets it here. A carry spoils only the bytes after such a one.
    match ((digits.wrapping_add(0x76 * EACH_BYTE) | digits) & (0x80 * EACH_BYTE)).trailing_zeros() as usize
        / 8
    {
        length @ 1..8 => Some((value_of_eight_digits(digits << (64 - 8 * length)) as u32, &text[length..])),
        _ => leading_decimal(text),
    }
}

#[inline(always)]
pub fn decimal(text: &[u8]) -> Option<u32> {
    leading_decimal(text).filter(|(_, rest)| rest.is_empty()).map(|(value, _)| value)
}

/// A `q` value, in thousandths.
pub fn scan_q(text: &[u8]) -> Option<u16> {
    let value: f32 = std::str::from_utf8(text).ok()?.parse().ok()?;
    Some((value.clamp(0.0, 1.0) * 1000.0).round() as u16)
}

/// The seconds that open a Retry-After value.
pub fn scan_seconds(text: &[u8]) -> Option<u32> {
    leading_decimal(text).map(|(seconds, _)| seconds)
}

/// The length of the quoted string that opens `text`, or `None` if it never closes.
#[inline(always)]
pub fn quoted_length(text: &[u8]) -> Option<usize> {
    let mut at = 1;
    loop {
        at += position(text.get(at..)?, |block| block.is(b'"') | block.is(b'\\'));
        if *text.get(at)? == b'"' {
            return Some(at + 1);
        }
        at += 2;
    }
}

/// Where the first `separator` outside quotes and angle brackets is, or the end.
#[inline(always)]
fn find_unquoted(text: &[u8], separator: u8) -> usize {
    let at = position(text, |block| block.is(separator) | block.is(b'"') | block.is(b'<'));
    if text.get(at).is_none_or(|&byte| byte == separator) {
        at
    } else {
        find_past_quotes(text, at, separator)
    }
}

fn find_past_quotes(text: &[u8], mut at: usize, separator: u8) -> usize {
    while let Some(found) = memchr::memchr3(separator, b'"', b'<', &text[at..]) {
        at += found;
        let skipped = match text[at] {
            b'"' => quoted_length(&text[at..]),
            b'<' => memchr::memchr(b'>', &text[at..]),
            _ => return at,
        };
        at += skipped.unwrap_or(1);
        if skipped.is_none() {
            // Nothing closes it, so searching again for each later opener would be quadratic.
            return memchr::memchr(separator, &text[at..]).map_or(text.len(), |found| at + found);
        }
    }
    text.len()
}

/// Splits a header value at its first comma: one item, and the rest if there is a comma.
#[inline(always)]
pub fn first_item(value: &[u8]) -> (&[u8], Option<&[u8]>) {
    let end = find_unquoted(value, b',');
    (trim(&value[..end]), value.get(end + 1..).map(trim))
}

/// The comma-separated items of a header value.
pub fn list_items(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(value);
    std::iter::from_fn(move || {
        let (item, after) = first_item(rest?);
        rest = after;
        Some(item)
    })
}

/// Decodes `%XX` once; a broken escape stays as it is.
pub fn unescaped(mut text: &[u8]) -> impl Iterator<Item = u8> {
    std::iter::from_fn(move || {
        let hex = |byte: &u8| char::from(*byte).to_digit(16);
        if let [b'%', high, low, rest @ ..] = text
            && let (Some(high), Some(low)) = (hex(high), hex(low))
        {
            text = rest;
            return Some((high * 16 + low) as u8);
        }
        let (&byte, rest) = text.split_first()?;
        text = rest;
        Some(byte)
    })
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Param<'a> {
    pub name: &'a [u8],
    pub value: Option<&'a [u8]>,
    /// Name and value as received.
    pub text: &'a [u8],
}

impl<'a> Param<'a> {
    #[inline(always)]
    pub(super) fn of(text: &'a [u8]) -> Self {
        let (name, value) = split_before(text, |block| block.is(b'='));
        Self { name: trim_end(name), value: value.get(1..).map(trim_start), text }
    }

    /// Even if the name is escaped, as one that is being smuggled past us may be.
    pub fn is_any_of(&self, names: &[&str]) -> bool {
        names.iter().any(|name| unescaped(self.name).map(|byte| byte.to_ascii_lowercase()).eq(name.bytes()))
    }

    pub fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name.as_bytes())
    }
}

/// Iterates over `;name=value;name`, which starts at a semicolon or is empty.
#[derive(Clone, Copy, Debug, Default)]
pub struct Params<'a>(pub &'a [u8]);

impl<'a> Params<'a> {
    #[inline]
    pub fn named(mut self, name: &str) -> Option<Param<'a>> {
        if self.0.is_empty() { None } else { self.find(|param| param.is(name)) }
    }

    /// The next parameter with its blanks, not yet split into name and value.
    #[inline(always)]
    pub(super) fn take_text(&mut self) -> Option<&'a [u8]> {
        let after_semicolon = self.0.get(1..)?;
        let text;
        (text, self.0) = after_semicolon.split_at(find_unquoted(after_semicolon, b';'));
        Some(text)
    }
}

impl<'a> Iterator for Params<'a> {
    type Item = Param<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Param<'a>> {
        self.take_text().map(|text| Param::of(trim(text)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commas_inside_quotes_and_brackets_split_nothing() {
        let items: Vec<_> = list_items(br#""a,\"b" <sip:c,d@e>, f ,g"#).collect();
        assert_eq!(items, [&br#""a,\"b" <sip:c,d@e>"#[..], b"f", b"g"]);
    }

    #[test]
    fn parameters_allow_blanks_and_quoted_semicolons() {
        let params: Vec<_> = Params(br#"; a = 1 ;b;c="x;y""#).map(|p| (p.name, p.value)).collect();
        assert_eq!(params, [(&b"a"[..], Some(&b"1"[..])), (b"b", None), (b"c", Some(br#""x;y""#))]);
    }

    #[test]
    fn only_the_case_of_letters_is_ignored() {
        assert!(spells(b"P-Asserted-IDENTITY", b"p-asserted-identity") && spells(b"SIP/2.0", b"sip/2.0"));
        for at in 0..19 {
            for bit in [0, 4, 5] {
                let mut name = *b"p-asserted-identity";
                name[at] ^= 1 << bit;
                assert_eq!(
                    spells(&name, b"p-asserted-identity"),
                    name.eq_ignore_ascii_case(b"p-asserted-identity")
                );
            }
        }
    }

    #[test]
    fn both_readers_of_decimals_agree() {
        let mut random = fastrand::Rng::with_seed(9);
        for _ in 0..50_000 {
            let mut byte = |_| if random.u8(..5) == 0 { random.u8(..) } else { random.u8(b'0'..=b'9') };
            let text: [u8; 12] = std::array::from_fn(&mut byte);
            assert_eq!(leading_long_decimal(&text), leading_decimal(&text), "{text:?}");
        }
    }

    #[test]
    fn escapes_are_decoded_once() {
        assert_eq!(unescaped(b"%2b1%2532%zz%").collect::<Vec<_>>(), b"+1%32%zz%");
    }
}
