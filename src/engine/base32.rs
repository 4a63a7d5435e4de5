//! Bytes as the digits and letters of RFC 4648's base32hex, for the tokens in our Via and Record-Route. They are
//! shorter so than in hexadecimal, and still survive a peer that changes their case.

use arrayvec::ArrayVec;

use crate::sip::Out;

const DIGITS: &[u8; 32] = b"0123456789abcdefghijklmnopqrstuv";
/// The value of each byte as a digit. One that is no digit has its top bit set.
const VALUES: [u8; 256] = {
    let (mut values, mut value) = ([u8::MAX; 256], 0);
    while value < 32 {
        values[DIGITS[value] as usize] = value as u8;
        values[DIGITS[value].to_ascii_uppercase() as usize] = value as u8;
        value += 1;
    }
    values
};

#[inline]
pub fn write(out: &mut Out, bytes: &[u8]) {
    for group in bytes.chunks(5) {
        let bits = group.iter().fold(0, |bits, &byte| bits << 8 | u64::from(byte)) << (40 - 8 * group.len());
        let digits: [u8; 8] = std::array::from_fn(|at| DIGITS[(bits >> (35 - 5 * at)) as usize & 31]);
        out.put_short(&digits[..(8 * group.len()).div_ceil(5)]);
    }
}

/// `None` unless [`write`] could have written it, from at most `N` bytes.
#[inline]
pub fn read<const N: usize>(text: &[u8]) -> Option<ArrayVec<u8, N>> {
    let mut bytes = ArrayVec::new();
    for group in text.chunks(8) {
        let values = group.iter().map(|&digit| VALUES[usize::from(digit)]);
        let (bits, seen) =
            values.fold((0, 0), |(bits, seen), value| (bits << 5 | u64::from(value), seen | value));
        let (count, spare) = (5 * group.len() / 8, 5 * group.len() % 8);
        if seen > 31 || spare > 4 || bits & ((1 << spare) - 1) != 0 {
            return None;
        }
        bytes.try_extend_from_slice(&(bits >> spare).to_be_bytes()[8 - count..]).ok()?;
    }
    Some(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_vectors_of_rfc_4648_hold_and_nothing_else_reads_as_them() {
        for (length, text) in
            ["", "co", "cpng", "cpnmu", "cpnmuog", "cpnmuoj1", "cpnmuoj1e8"].into_iter().enumerate()
        {
            let (mut buffer, bytes) = ([0; 64], &b"foobar"[..length]);
            let mut out = Out::new(&mut buffer);
            write(&mut out, bytes);
            assert_eq!(out.written(), text.as_bytes());
            assert_eq!(read::<6>(text.to_uppercase().as_bytes()).as_deref(), Some(bytes));
        }
        for text in ["cp", "co0", "cw", "c", "cpnmuoj1e800"] {
            assert_eq!(read::<6>(text.as_bytes()), None, "{text}");
        }
    }
}
