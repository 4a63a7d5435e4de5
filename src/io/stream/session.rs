//! One connection's state: TLS, framing, and what waits to be written. It does no I/O.

use std::io::{self, Read, Write};

use crate::dns;
use crate::engine::Protocol;
use crate::sip::{self, Frame, FramingError};
use crate::stream_buffer::StreamBuffer;

#[derive(Debug)]
enum Framer {
    Sip(sip::Framer),
    Dns(dns::Framer),
}

impl Framer {
    fn buffer(&mut self) -> &mut StreamBuffer {
        match self {
            Self::Sip(framer) => &mut framer.buffer,
            Self::Dns(framer) => &mut framer.buffer,
        }
    }

    fn next_frame(&mut self) -> Result<Option<Frame<'_>>, FramingError> {
        match self {
            Self::Sip(framer) => framer.next_frame(),
            Self::Dns(framer) => Ok(framer.next_message().map(Frame::Message)),
        }
    }

    fn is_inside_a_message(&self) -> bool {
        match self {
            Self::Sip(framer) => !framer.buffer.pending().is_empty(),
            Self::Dns(framer) => !framer.buffer.pending().is_empty(),
        }
    }
}

#[derive(Debug)]
pub struct Session {
    tls: Option<Box<rustls::Connection>>,
    framer: Framer,
    /// Not yet encrypted.
    output: Vec<u8>,
}

impl Session {
    pub fn new(protocol: Protocol, tls: Option<rustls::Connection>) -> Self {
        let mut tls = tls.map(Box::new);
        // The caller bounds the backlog.
        tls.iter_mut().for_each(|tls| tls.set_buffer_limit(None));
        let framer = match protocol {
            Protocol::Sip => Framer::Sip(sip::Framer::default()),
            Protocol::Enum => Framer::Dns(dns::Framer::default()),
        };
        Self { tls, framer, output: Vec::new() }
    }

    /// Takes bytes from the socket. False once the peer has said that it will send no more.
    pub fn receive(&mut self, mut bytes: &[u8]) -> io::Result<bool> {
        let Some(tls) = &mut self.tls else {
            self.framer.buffer().push(bytes);
            return Ok(!bytes.is_empty());
        };
        let mut plain = Vec::new();
        while !bytes.is_empty() {
            tls.read_tls(&mut bytes)?;
            let state = tls.process_new_packets().map_err(io::Error::other)?;
            plain.resize(state.plaintext_bytes_to_read(), 0);
            tls.reader().read_exact(&mut plain)?;
            self.framer.buffer().push(&plain);
            if state.peer_has_closed() {
                return Ok(false);
            }
            if bytes.is_empty() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Gives each whole message to `handle`, with the buffer for its answers, and answers
    /// keep-alives. Returns how many messages there were.
    pub fn deliver(&mut self, mut handle: impl FnMut(&[u8], &mut Vec<u8>)) -> Result<usize, FramingError> {
        let mut count = 0;
        while let Some(frame) = self.framer.next_frame()? {
            match frame {
                Frame::Message(message) => handle(message, &mut self.output),
                Frame::Ping => self.output.extend_from_slice(b"\r\n"),
            }
            count += 1;
        }
        Ok(count)
    }

    pub fn send(&mut self, message: &[u8]) {
        self.output.extend_from_slice(message);
    }

    pub fn backlog(&self) -> usize {
        self.output.len()
    }

    pub fn is_handshaking(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.is_handshaking())
    }

    /// Whether the peer has begun something that it must finish.
    pub fn is_owed_bytes(&self) -> bool {
        self.is_handshaking() || self.framer.is_inside_a_message()
    }

    /// Moves what is ready for the socket into `wire`, which must be empty.
    pub fn take_output(&mut self, wire: &mut Vec<u8>, is_closing: bool) -> io::Result<()> {
        let Some(tls) = &mut self.tls else {
            std::mem::swap(&mut self.output, wire);
            return Ok(());
        };
        tls.writer().write_all(&self.output)?;
        self.output.clear();
        if is_closing {
            tls.send_close_notify();
        }
        while tls.wants_write() {
            tls.write_tls(wire)?;
        }
        Ok(())
    }
}
