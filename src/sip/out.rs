//! A bounded output buffer. Writing never fails; overflow is asked about once, at the end.

use std::io::Write;
use std::net::{IpAddr, SocketAddr};

#[derive(Debug)]
pub struct Out<'a> {
    buffer: &'a mut [u8],
    length: usize,
    overflowed: bool,
}

impl<'a> Out<'a> {
    pub fn new(buffer: &'a mut [u8]) -> Self {
        Self { buffer, length: 0, overflowed: false }
    }

    #[inline(always)]
    pub fn put(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        let bytes = bytes.as_ref();
        match self.buffer.get_mut(self.length..self.length + bytes.len()) {
            Some(room) => {
                room.copy_from_slice(bytes);
                self.length += bytes.len();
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
        self.put(itoa::Buffer::new().format(value))
    }

    /// Writes sixteen hex digits.
    #[inline]
    pub fn put_hex(&mut self, value: u64) -> &mut Self {
        const EACH_BYTE: u64 = 0x0101_0101_0101_0101;
        // Spreads eight nibbles over eight bytes, and turns them into digits all at once.
        let digits = |half: u32| {
            let pairs = (u64::from(half) << 16 | u64::from(half)) & 0x0000_ffff_0000_ffff;
            let bytes = (pairs << 8 | pairs) & 0x00ff_00ff_00ff_00ff;
            let nibbles = (bytes << 4 | bytes) & (0x0f * EACH_BYTE);
            let letters = (nibbles + 6 * EACH_BYTE) >> 4 & EACH_BYTE;
            (nibbles + u64::from(b'0') * EACH_BYTE + u64::from(b'a' - b'9' - 1) * letters).to_be_bytes()
        };
        self.put(digits((value >> 32) as u32)).put(digits(value as u32))
    }

    /// Writes an address, IPv6 without brackets.
    pub fn put_ip(&mut self, address: IpAddr) -> &mut Self {
        match address {
            IpAddr::V4(address) => {
                let [first, rest @ ..] = address.octets();
                self.put_decimal(first);
                for octet in rest {
                    self.put(".").put_decimal(octet);
                }
            }
            IpAddr::V6(address) => {
                let mut room = &mut self.buffer[self.length..];
                self.overflowed |= write!(room, "{address}").is_err();
                let left = room.len();
                self.length = self.buffer.len() - left;
            }
        }
        self
    }

    /// Writes a host and port as a URI or a Via has them.
    pub fn put_address(&mut self, address: SocketAddr) -> &mut Self {
        let (open, close) = if address.is_ipv6() { ("[", "]:") } else { ("", ":") };
        self.put(open).put_ip(address.ip()).put(close).put_decimal(address.port())
    }

    pub fn written(&self) -> &[u8] {
        &self.buffer[..self.length]
    }

    pub fn position(&self) -> usize {
        self.length
    }

    /// Takes back everything written after `position`.
    pub fn rewind(&mut self, position: usize) {
        self.length = self.length.min(position);
    }

    /// The number of bytes written, or `None` if they did not fit.
    pub fn finish(self) -> Option<usize> {
        (!self.overflowed).then_some(self.length)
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
    fn overflow_is_remembered() {
        let mut buffer = [0; 4];
        let mut out = Out::new(&mut buffer);
        out.put("abc").put("de").put("f");
        assert_eq!(out.finish(), None);
    }
}
