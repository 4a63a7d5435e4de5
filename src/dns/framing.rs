//! Finds the messages in a byte stream, where each follows its length (RFC 7766 8).

#[derive(Debug, Default)]
pub struct Framer {
    buffer: Vec<u8>,
    /// The bytes before this have been handed out.
    start: usize,
}

impl Framer {
    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.drain(..std::mem::take(&mut self.start));
        self.buffer.extend_from_slice(bytes);
    }

    pub fn is_inside_a_message(&self) -> bool {
        self.start < self.buffer.len()
    }

    pub fn next_message(&mut self) -> Option<&[u8]> {
        let (length, rest) = self.buffer[self.start..].split_first_chunk()?;
        let message = rest.get(..u16::from_be_bytes(*length).into())?;
        self.start += 2 + message.len();
        Some(message)
    }
}
