//! A bounded output buffer. Writing never fails; overflow is asked about once, at the end.

use std::io::Write;
use std::net::IpAddr;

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
    #[inline]
    pub fn put_value(&mut self, value: &[u8], folded: bool) -> &mut Self {
        if !folded {
            return self.put(value);
        }
        for line in value.split(|&byte| byte == b'\r' || byte == b'\n') {
            self.put(line);
        }
        self
    }

    pub fn put_decimal(&mut self, value: impl itoa::Integer) -> &mut Self {
        self.put(itoa::Buffer::new().format(value))
    }

    /// Writes sixteen hex digits.
    pub fn put_hex(&mut self, value: u64) -> &mut Self {
        self.put(std::array::from_fn::<u8, 16, _>(|at| {
            b"0123456789abcdef"[(value >> (60 - 4 * at)) as usize & 15]
        }))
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
