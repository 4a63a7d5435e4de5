//! Finds the messages in a byte stream (RFC 3261 18.3), and its keep-alives (RFC 5626 4.4.1).

use super::header::{HeaderKind, Headers};
use super::{MAX_MESSAGE_BYTES, scan};
use crate::stream_buffer::StreamBuffer;

/// Between two messages. More than this is another protocol, and not a keep-alive or a miscounted body.
const MAX_STRAY_BYTES: usize = 4096;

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
    #[error("over {MAX_STRAY_BYTES} bytes in a row are no message")]
    Stray,
}

#[derive(Debug, Default)]
pub struct Framer {
    pub buffer: StreamBuffer,
    /// How far into the current message no end of headers was found, so that a trickle is not searched over and over.
    searched: usize,
    /// The current message's length, once its headers are whole.
    length: Option<usize>,
    has_half_a_ping: bool,
    /// The pending bytes are known to open a message.
    is_at_message: bool,
    has_had_a_message: bool,
    stray_bytes: usize,
}

impl Framer {
    pub fn next_frame(&mut self) -> Result<Option<Frame<'_>>, FramingError> {
        while !self.is_at_message {
            let stray = match self.buffer.pending() {
                [] | [b'\r'] => return Ok(None),
                [b'\r', b'\n', ..] => {
                    self.buffer.take(2);
                    self.has_half_a_ping ^= true;
                    if self.has_half_a_ping {
                        continue;
                    }
                    self.stray_bytes = 0;
                    return Ok(Some(Frame::Ping));
                }
                // Some keep a connection alive with these, for as long as it lasts.
                [first, ..] if !first.is_ascii_graphic() => {
                    self.has_half_a_ping = false;
                    self.buffer.take(1);
                    continue;
                }
                _ if !self.has_had_a_message => 0,
                pending => match memchr::memchr(b'\n', &pending[self.searched..]) {
                    Some(end) if is_start_line(&pending[..self.searched + end]) => 0,
                    Some(end) => self.searched + end + 1,
                    None if pending.len() >= MAX_MESSAGE_BYTES => return Err(FramingError::Stray),
                    None => {
                        self.searched = pending.len();
                        return Ok(None);
                    }
                },
            };
            self.buffer.take(stray);
            (self.is_at_message, self.has_half_a_ping, self.searched) = (stray == 0, false, 0);
            self.stray_bytes += stray;
            if self.stray_bytes > MAX_STRAY_BYTES {
                return Err(FramingError::Stray);
            }
        }
        let pending = self.buffer.pending();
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
        (self.searched, self.length, self.stray_bytes) = (0, None, 0);
        (self.is_at_message, self.has_had_a_message) = (false, true);
        Ok(Some(Frame::Message(message)))
    }
}

/// Any other line is left over from a body that was longer than its Content-Length.
fn is_start_line(line: &[u8]) -> bool {
    let mut words = line.trim_ascii_end().split(|&byte| byte == b' ');
    let is_version = |word: &[u8]| word.get(..4).is_some_and(|name| name.eq_ignore_ascii_case(b"SIP/"));
    line.len() < MAX_MESSAGE_BYTES
        && (words.next().is_some_and(is_version) || words.next_back().is_some_and(is_version))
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
    fn stray_bytes_between_messages_cost_no_message() {
        let message = "A b SIP/2.0\r\nl: 0\r\n\r\n";
        for stray in ["\n", "\n\n", "\r", " \t", "\0\0\0\0", "0\r\n", "a=sendrecv\r\na=x\n", "\u{feff}"] {
            let stream = format!("\0{message}{stray}{message}");
            for size in 1..=stream.len() {
                assert_eq!(
                    frames(stream.as_bytes().chunks(size)),
                    Ok(vec![message.to_owned(); 2]),
                    "{stray:?}"
                );
            }
        }
        assert_eq!(frames([message, &"x\n".repeat(2049)].into_iter()), Err(FramingError::Stray));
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
