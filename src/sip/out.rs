//! A bounded output buffer. Writing never fails; overflow is asked about once, at the end.

use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use wide::u8x16;

use crate::short_copy::copy_short;

/// Each octet's digits and a dot, and in the last byte their length.
const DOTTED_OCTETS: [[u8; 5]; 256] = {
    let mut table = [[0; 5]; 256];
    let mut octet = 0;
    while octet < 256 {
        let [hundreds, tens, units] =
            [b'0' + (octet / 100) as u8, b'0' + (octet / 10 % 10) as u8, b'0' + (octet % 10) as u8];
        table[octet] = match octet {
            ..10 => [units, b'.', 0, 0, 2],
            10..100 => [tens, units, b'.', 0, 3],
            _ => [hundreds, tens, units, b'.', 4],
        };
        octet += 1;
    }
    table
};

#[derive(Debug)]
pub struct Out<'a> {
    buffer: &'a mut [u8],
    /// Narrow, so that adding to it cannot overflow and needs no second check.
    length: u32,
    overflowed: bool,
}

impl<'a> Out<'a> {
    #[inline(always)]
    pub fn new(buffer: &'a mut [u8]) -> Self {
        Self { buffer, length: 0, overflowed: false }
    }

    #[inline(always)]
    pub fn put(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.put_by(<[u8]>::copy_from_slice, bytes.as_ref())
    }

    /// For a few bytes whose count is not a constant.
    #[inline(always)]
    pub fn put_short(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.put_by(copy_short, bytes.as_ref())
    }

    #[inline(always)]
    fn put_by(&mut self, copy: impl FnOnce(&mut [u8], &[u8]), bytes: &[u8]) -> &mut Self {
        let (start, end) = (self.position(), self.position() + bytes.len());
        match self.buffer.get_mut(start..end) {
            Some(room) => {
                copy(room, bytes);
                self.length = end as u32;
            }
            None => self.overflowed = true,
        }
        self
    }

    /// Writes a received header value, joining its lines if the message has folds.
    #[inline(always)]
    pub fn put_value(&mut self, value: &[u8], folded: bool) -> &mut Self {
        if folded { self.put_unfolded(value) } else { self.put(value) }
    }

    #[cold]
    fn put_unfolded(&mut self, value: &[u8]) -> &mut Self {
        for line in value.split(|&byte| byte == b'\r' || byte == b'\n') {
            self.put(line);
        }
        self
    }

    pub fn put_decimal(&mut self, value: impl itoa::Integer) -> &mut Self {
        self.put_short(itoa::Buffer::new().format(value))
    }

    #[inline]
    pub fn put_port(&mut self, port: u16) -> &mut Self {
        let digit = |unit: u16| b'0' + (port / unit % 10) as u8;
        match port {
            10_000.. => self.put([10_000, 1000, 100, 10, 1].map(digit)),
            1000.. => self.put([1000, 100, 10, 1].map(digit)),
            _ => self.put_decimal(port),
        }
    }

    /// Writes sixteen hex digits.
    #[inline]
    pub fn put_hex(&mut self, value: u64) -> &mut Self {
        let bytes = u8x16::from_array(u128::from(value.swap_bytes()).to_le_bytes());
        let high = u8x16::from_array(u128::from(value.swap_bytes() >> 4).to_le_bytes());
        let nibbles = u8x16::interleave_low(high, bytes) & u8x16::splat(15);
        let are_letters = nibbles.max(u8x16::splat(10)).simd_eq(nibbles);
        self.put((nibbles + u8x16::splat(b'0') + (are_letters & u8x16::splat(b'a' - b'9' - 1))).to_array())
    }

    /// Writes an address, IPv6 without brackets.
    #[inline]
    pub fn put_ip(&mut self, address: IpAddr) -> &mut Self {
        match address {
            IpAddr::V4(address) => self.put_ipv4(address),
            IpAddr::V6(address) => self.put_displayed(address),
        }
    }

    #[inline(always)]
    pub(super) fn put_ipv4(&mut self, address: Ipv4Addr) -> &mut Self {
        let (mut text, mut length) = ([0; 32], 0);
        for octet in address.octets() {
            let [dotted @ .., count] = DOTTED_OCTETS[usize::from(octet)];
            text[length..length + 4].copy_from_slice(&dotted);
            length += usize::from(count & 7);
        }
        self.put_short(&text[..length.saturating_sub(1)])
    }

    #[inline(never)]
    fn put_displayed(&mut self, value: impl std::fmt::Display) -> &mut Self {
        let mut room = &mut self.buffer[self.length as usize..];
        self.overflowed |= write!(room, "{value}").is_err();
        let left = room.len();
        self.length = (self.buffer.len() - left) as u32;
        self
    }

    /// Writes a host and port as a URI or a Via has them.
    pub fn put_address(&mut self, address: SocketAddr) -> &mut Self {
        match address.ip() {
            IpAddr::V4(ip) => self.put_ipv4(ip).put(":"),
            IpAddr::V6(ip) => self.put("[").put_displayed(ip).put("]:"),
        }
        .put_port(address.port())
    }

    pub fn written(&self) -> &[u8] {
        &self.buffer[..self.position()]
    }

    #[inline(always)]
    pub fn position(&self) -> usize {
        self.length as usize
    }

    /// Takes back everything written after `position`.
    pub fn rewind(&mut self, position: usize) {
        self.length = self.position().min(position) as u32;
    }

    /// The number of bytes written, or `None` if they did not fit.
    pub fn finish(self) -> Option<usize> {
        (!self.overflowed).then_some(self.position())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hex_agrees_with_the_standard_library() {
        for value in [0, u64::MAX, 0x0123_4567_89ab_cdef, 0xa9a9_0f0f_f0f0_9a9a] {
            assert_eq!(Out::new(&mut [0; 16]).put_hex(value).written(), format!("{value:016x}").as_bytes());
        }
    }

    #[test]
    fn addresses_agree_with_the_standard_library() {
        for port in 0..=u16::MAX {
            let [high, low] = port.to_be_bytes();
            for ip in
                [IpAddr::from([high, low, !high, low / 3]), IpAddr::from([port, 0, 0, 0, 0, 0, 1, port])]
            {
                let address = SocketAddr::new(ip, port);
                assert_eq!(
                    Out::new(&mut [0; 64]).put_address(address).written(),
                    address.to_string().as_bytes()
                );
            }
        }
    }

    #[test]
    fn overflow_is_remembered() {
        let mut buffer = [0; 4];
        let mut out = Out::new(&mut buffer);
        out.put("abc").put("de").put("f");
        assert_eq!(out.finish(), None);
    }
}
