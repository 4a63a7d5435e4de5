//! Searches sixteen bytes at a time. SIP's fields are short, so this is inlined
//! everywhere: a call to a general search routine would cost more than the search.

use wide::u8x16;

/// Sixteen bytes of text. Tests on it give all ones in each byte that passes.
#[derive(Clone, Copy)]
pub struct Block(u8x16);

impl Block {
    #[inline(always)]
    pub fn is(self, byte: u8) -> u8x16 {
        self.0.simd_eq(u8x16::splat(byte))
    }

    /// For two bytes that differ in one bit.
    #[inline(always)]
    pub fn is_either(self, one: u8, other: u8) -> u8x16 {
        debug_assert!((one ^ other).is_power_of_two());
        Self(self.0 | u8x16::splat(one ^ other)).is(one | other)
    }

    #[inline(always)]
    pub fn is_within(self, low: u8, high: u8) -> u8x16 {
        let above_low = self.0 - u8x16::splat(low);
        above_low.min(u8x16::splat(high - low)).simd_eq(above_low)
    }

    #[inline(always)]
    pub fn is_letter(self) -> u8x16 {
        Self(self.0 | u8x16::splat(0x20)).is_within(b'a', b'z')
    }
}

/// The position of the first byte that passes `test`, or the length if none does.
#[inline(always)]
pub fn position(text: &[u8], test: impl Fn(Block) -> u8x16) -> usize {
    let passes = |bytes: [u8; 16]| test(Block(u8x16::from_array(bytes))).to_bitmask();
    let length = text.len();
    if let Some(last) = text.last_chunk() {
        let mut rest = text;
        while let Some((bytes, after @ [_, ..])) = rest.split_first_chunk() {
            let found = passes(*bytes);
            if found != 0 {
                return length - rest.len() + found.trailing_zeros() as usize;
            }
            rest = after;
        }
        // It overlaps bytes that have failed already, so any that passes is new.
        return length - 16 + (passes(*last) | 1 << 16).trailing_zeros() as usize;
    }
    // A shorter text is read as its two ends, which overlap in the middle.
    let ends = |first: u64, last: u64, half: usize| {
        let found = passes((u128::from(last) << 64 | u128::from(first)).to_le_bytes());
        let within_half = (1 << half) - 1;
        (found & within_half | (found >> 8 & within_half) << (length - half) | 1 << length).trailing_zeros()
            as usize
    };
    match (text.first_chunk().zip(text.last_chunk()), text.first_chunk().zip(text.last_chunk()), text) {
        (Some((first, last)), ..) => ends(u64::from_le_bytes(*first), u64::from_le_bytes(*last), 8),
        (_, Some((first, last)), _) => {
            ends(u32::from_le_bytes(*first).into(), u32::from_le_bytes(*last).into(), 4)
        }
        (.., &[a, b, ..]) => ends(
            u16::from_le_bytes([a, b]).into(),
            u16::from_le_bytes([text[length - 2], text[length - 1]]).into(),
            2,
        ),
        (.., &[only]) => ends(only.into(), only.into(), 1),
        _ => 0,
    }
}

/// Splits before the first byte that passes `test`.
#[inline(always)]
pub fn split_before(text: &[u8], test: impl Fn(Block) -> u8x16) -> (&[u8], &[u8]) {
    text.split_at(position(text, test).min(text.len()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_plain_search_at_every_length_and_place() {
        for length in 0..70 {
            for place in 0..=length {
                let text: Vec<u8> = (0..length)
                    .map(|at| if at == place || at > place && at % 3 == 0 { 0 } else { b'x' })
                    .collect();
                assert_eq!(position(&text, |block| block.is(0)), place, "{text:?}");
            }
        }
    }

    #[test]
    fn classes_agree_with_the_standard_library() {
        for byte in 0..=255u8 {
            assert_eq!(position(&[byte], Block::is_letter) == 0, byte.is_ascii_alphabetic());
            assert_eq!(position(&[byte], |block| block.is_within(b'0', b'9')) == 0, byte.is_ascii_digit());
        }
    }
}
