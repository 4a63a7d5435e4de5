//! Finds the messages in a byte stream, where each follows its length (RFC 7766 8).

use crate::stream_buffer::StreamBuffer;

#[derive(Debug, Default)]
pub struct Framer {
    pub buffer: StreamBuffer,
}

impl Framer {
    pub fn next_message(&mut self) -> Option<&[u8]> {
        let length = u16::from_be_bytes(*self.buffer.pending().first_chunk()?);
        Some(&self.buffer.take(2 + usize::from(length))?[2..])
    }
}
