//! Finds the messages in a byte stream (RFC 3261 18.3), and its keep-alives (RFC 5626 4.4.1).

use super::header::{HeaderKind, Headers};
use super::{MAX_MESSAGE_BYTES, scan};
use crate::stream_buffer::StreamBuffer;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Frame<'a> {
    Message(&'a [u8]),
    /// A double CRLF, which must get a single one at once.
    Ping,
}

/// The stream cannot be followed any further.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FramingError {
    #[error("a message is larger than {MAX_MESSAGE_BYTES} bytes")]
    TooLarge,
    #[error("a message has no Content-Length, or a malformed or conflicting one")]
    ContentLength,
}

#[derive(Debug, Default)]
pub struct Framer {
    pub buffer: StreamBuffer,
    /// How far into the current message no end of headers was found, so that a trickle is not searched over and over.
    searched: usize,
    /// The current message's length, once its headers are whole.
    length: Option<usize>,
    has_half_a_ping: bool,
}

impl Framer {
    pub fn next_frame(&mut self) -> Result<Option<Frame<'_>>, FramingError> {
        while self.buffer.pending().starts_with(b"\r\n") {
            self.buffer.take(2);
            self.has_half_a_ping ^= true;
            if !self.has_half_a_ping {
                return Ok(Some(Frame::Ping));
            }
        }
        let pending = self.buffer.pending();
        if matches!(pending, [] | [b'\r']) {
            return Ok(None);
        }
        self.has_half_a_ping = false;
        let length = match self.length {
            Some(length) => length,
            None => match memchr::memmem::find(&pending[self.searched..], b"\r\n\r\n") {
                Some(found) => *self.length.insert(whole_length(&pending[..self.searched + found + 4])?),
                None if pending.len() >= MAX_MESSAGE_BYTES => return Err(FramingError::TooLarge),
                None => {
                    self.searched = pending.len().saturating_sub(3);
                    return Ok(None);
                }
            },
        };
        let Some(message) = self.buffer.take(length) else { return Ok(None) };
        (self.searched, self.length) = (0, None);
        Ok(Some(Frame::Message(message)))
    }
}

fn whole_length(head: &[u8]) -> Result<usize, FramingError> {
    let mut headers = Headers::new(head);
    headers.take_line();
    let mut lengths = headers
        .filter(|header| header.kind == HeaderKind::ContentLength)
        .map(|header| scan::decimal(header.value()));
    let first = lengths.next().flatten().filter(|&first| lengths.all(|other| other == Some(first)));
    let length = head.len() + first.ok_or(FramingError::ContentLength)? as usize;
    if length <= MAX_MESSAGE_BYTES { Ok(length) } else { Err(FramingError::TooLarge) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frames(pieces: impl Iterator<Item = impl AsRef<[u8]>>) -> Result<Vec<String>, FramingError> {
        let (mut framer, mut frames) = (Framer::default(), Vec::new());
        for piece in pieces {
            framer.buffer.push(piece.as_ref());
            while let Some(frame) = framer.next_frame()? {
                frames.push(match frame {
                    Frame::Ping => "ping".to_owned(),
                    Frame::Message(message) => String::from_utf8_lossy(message).into_owned(),
                });
            }
        }
        Ok(frames)
    }

    #[test]
    fn every_split_gives_the_same_frames() {
        let (first, second) =
            ("A b SIP/2.0\r\nl:\r\n 6\r\n\r\n\r\n\r\nab", "SIP/2.0 200 OK\r\nContent-Length: 0\r\n\r\n");
        let stream = format!("\r\n{first}\r\n\r\n\r\n{second}\r\n{second}");
        let expected = Ok([first, "ping", second, second].map(str::to_owned).to_vec());
        for size in 1..=stream.len() {
            assert_eq!(frames(stream.as_bytes().chunks(size)), expected);
            assert_eq!(frames([&stream[..size], &stream[size..]].into_iter()), expected);
        }
    }

    #[test]
    fn a_stream_that_cannot_be_followed_is_refused() {
        for headers in ["X: 1", "l: -1", "l: 1\r\nl: 2", "l: x"] {
            assert_eq!(
                frames([format!("A b SIP/2.0\r\n{headers}\r\n\r\n")].into_iter()),
                Err(FramingError::ContentLength)
            );
        }
        assert_eq!(frames(["A b SIP/2.0\r\nl: 65535\r\n\r\n"].into_iter()), Err(FramingError::TooLarge));
        assert_eq!(frames(std::iter::repeat_n("x", MAX_MESSAGE_BYTES)), Err(FramingError::TooLarge));
    }
}
