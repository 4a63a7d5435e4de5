//! The bytes that a TCP or TLS connection has delivered and that are not yet part of a whole message. The SIP
//! and DNS framers both cut their messages from one.

#[derive(Debug, Default)]
pub struct StreamBuffer {
    bytes: Vec<u8>,
    /// The bytes before this have been taken. They are removed on the next push, and not for each message.
    start: usize,
}

impl StreamBuffer {
    pub fn push(&mut self, bytes: &[u8]) {
        self.bytes.drain(..std::mem::take(&mut self.start));
        self.bytes.extend_from_slice(bytes);
    }

    pub fn pending(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    /// Takes the next `length` bytes, or nothing if they have not all come.
    pub fn take(&mut self, length: usize) -> Option<&[u8]> {
        let taken = self.bytes[self.start..].get(..length)?;
        self.start += length;
        Some(taken)
    }
}
