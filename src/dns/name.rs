//! Domain names in their wire form, and the number that a name in an ENUM zone stands for (RFC 6116 3.2).

use std::fmt;

use wide::{i16x8, u8x16};

use crate::number::{MAX_DIGITS, Number};

pub(super) const MAX_NAME_BYTES: usize = 255;
pub(super) const MAX_LABEL_BYTES: usize = 63;

/// Labels with their lengths, in lower case, ending in the root.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct DomainName(Box<[u8]>);

/// Where a name is, seen from a zone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Outside,
    Apex,
    Number(Number),
    /// Inside, but not one to fifteen single digits.
    Other,
}

impl DomainName {
    /// A host's name, with or without its final dot. It leaves room for a number in front.
    pub fn parse(text: &str) -> Option<Self> {
        let mut wire = Vec::new();
        for label in text.strip_suffix('.').unwrap_or(text).split('.') {
            let is_plain = label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
            (is_plain && (1..=MAX_LABEL_BYTES).contains(&label.len())).then_some(())?;
            wire.push(label.len() as u8);
            wire.extend(label.to_ascii_lowercase().bytes());
        }
        wire.push(0);
        (wire.len() + 2 * MAX_DIGITS <= MAX_NAME_BYTES).then(|| Self(wire.into()))
    }

    pub fn wire(&self) -> &[u8] {
        &self.0
    }

    /// `name` is well formed and uncompressed.
    #[inline]
    pub fn place_of(&self, name: &[u8]) -> Place {
        let Some((labels, apex)) = name.len().checked_sub(self.0.len()).map(|at| name.split_at(at)) else {
            return Place::Outside;
        };
        // A length is below 64, so no case is folded but a letter's.
        if *apex != *self.0 && !apex.eq_ignore_ascii_case(&self.0) {
            return Place::Outside;
        }
        match leading_number(name) {
            _ if labels.is_empty() => Place::Apex,
            Some(number) if 2 * number.length() == labels.len() + 2 * self.own_digits() => {
                Place::Number(number)
            }
            _ => {
                // The zone's bytes may have begun in the middle of a label.
                let mut starts =
                    std::iter::successors(Some(0), |&at| Some(at + 1 + usize::from(*labels.get(at)?)));
                if starts.any(|at| at == labels.len()) { Place::Other } else { Place::Outside }
            }
        }
    }

    /// The name under which this zone holds a number; `None` if it is for other numbers.
    pub fn name_for(&self, number: &Number) -> Option<String> {
        let own = leading_number(&self.0);
        let rest = number.digits().strip_prefix(own.as_ref().map_or(&[][..], Number::digits))?;
        Some(
            rest.iter()
                .rev()
                .flat_map(|&digit| [char::from(digit), '.'])
                .chain(self.to_string().chars())
                .collect(),
        )
    }

    /// A zone such as `4.4.e164.arpa` holds its numbers' first digits.
    #[inline]
    fn own_digits(&self) -> usize {
        self.0.as_chunks::<2>().0.iter().take_while(|label| matches!(label, [1, b'0'..=b'9'])).count()
    }
}

/// The number that the single-digit labels at the start of a name spell, backwards.
#[inline(always)]
pub fn leading_number(name: &[u8]) -> Option<Number> {
    let (digits, count) = digit_labels(name);
    // The last of them goes first, and those after it are shifted out.
    let reversed = (u128::from_le_bytes(digits.to_array()) << (8 * (16 - count.clamp(1, 16)))).swap_bytes();
    Number::from_words([reversed as u64, (reversed >> 64) as u64], count)
}

/// The values of the first sixteen labels if each were one digit, and how many in a row are.
#[inline(always)]
pub(super) fn digit_labels(name: &[u8]) -> (u8x16, usize) {
    let padded = name.first_chunk::<32>().copied().unwrap_or_else(|| {
        let mut padded = [0; 32];
        padded[..name.len()].copy_from_slice(name);
        padded
    });
    let [first, second]: [i16x8; 2] = std::array::from_fn(|half| {
        // With the length in the high byte, a label of one digit is that digit's value above this.
        let labels =
            i16x8::from(std::array::from_fn(|at| i16::from_be_bytes(padded.as_chunks().0[8 * half + at])));
        labels - i16x8::splat(i16::from_be_bytes([1, b'0']))
    });
    // Narrowing takes every other value to 0 or 255, so it is done both ways round.
    let nine = i16x8::splat(9);
    let (digits, below_nine) =
        (u8x16::narrow_i16x8(first, second), u8x16::narrow_i16x8(nine - first, nine - second));
    (digits, digits.saturating_add(below_nine).simd_eq(u8x16::splat(9)).to_bitmask().trailing_ones() as usize)
}

impl fmt::Display for DomainName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut rest = &self.0[..];
        while let [length @ 1..=u8::MAX, after @ ..] = rest {
            let (label, next) = after.split_at(usize::from(*length));
            write!(formatter, "{}.", label.escape_ascii())?;
            rest = next;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_leading_number_is_what_a_plain_reading_gives() {
        let mut random = fastrand::Rng::with_seed(11);
        for _ in 0..50_000 {
            let mut name: Vec<u8> =
                (0..random.usize(..20)).flat_map(|_| [1, random.u8(b'0'..=b'9')]).collect();
            random.choice(&mut name).into_iter().for_each(|byte| *byte = random.u8(..));
            let labels = name.chunks(2).take_while(|label| matches!(label, [1, b'0'..=b'9']));
            let mut digits: Vec<u8> = labels.map(|label| label[1]).collect();
            digits.reverse();
            assert_eq!(leading_number(&name), Number::from_digits(&digits), "{name:?}");
        }
    }

    #[test]
    fn names_are_placed_by_whole_labels_in_any_case() {
        let zone = DomainName::parse("E164.arpa.").unwrap();
        let number = Number::from_digits(b"886980002").unwrap();
        assert_eq!(zone.name_for(&number).unwrap(), "2.0.0.0.8.9.6.8.8.e164.arpa.");
        let place = |name: &str| zone.place_of(&DomainName::parse(name).unwrap().wire().to_ascii_uppercase());
        assert_eq!(place(&zone.name_for(&number).unwrap()), Place::Number(number));
        let [taiwan, britain] =
            ["6.8.8.e164.arpa", "4.4.e164.arpa"].map(|zone| DomainName::parse(zone).unwrap());
        assert_eq!([taiwan.name_for(&number), britain.name_for(&number)], [zone.name_for(&number), None]);
        let name = DomainName::parse(&zone.name_for(&number).unwrap()).unwrap();
        assert_eq!(
            [&taiwan, &britain].map(|zone| zone.place_of(name.wire())),
            [Place::Number(number), Place::Outside]
        );
        assert_eq!(place("e164.arpa"), Place::Apex);
        for inside in ["44.e164.arpa", "x.4.e164.arpa", "4.x.e164.arpa", &("1.".repeat(16) + "e164.arpa")] {
            assert_eq!(place(inside), Place::Other, "{inside}");
        }
        assert_eq!(
            [place("arpa"), place("4.e165.arpa"), zone.place_of(b"\x06x\x04e164\x04arpa\0")],
            [Place::Outside; 3]
        );
    }
}
