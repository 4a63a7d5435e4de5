//! The messages that one batch of packets gives rise to, packed end to end in one buffer.

use std::net::SocketAddr;
use std::ops::Range;

use super::Local;
use crate::sip::{MAX_MESSAGE_BYTES, Out};

/// The most that a UDP datagram carries over IPv4.
const MAX_DATAGRAM_BYTES: usize = 65_507;

#[derive(Clone, Debug)]
pub struct Outgoing {
    pub destination: SocketAddr,
    pub local: Local,
    /// When the packet that caused it arrived; 0 if unknown.
    pub arrived_ns: u64,
    /// Its place in [`Outbox::bytes`].
    pub span: Range<usize>,
}

#[derive(Debug)]
pub struct Outbox {
    bytes: Box<[u8]>,
    messages: Vec<Outgoing>,
}

impl Outbox {
    /// Room for this many messages of the largest size. Only the pages that get used take memory.
    pub fn new(capacity: usize) -> Self {
        Self {
            bytes: vec![0; capacity * MAX_MESSAGE_BYTES].into_boxed_slice(),
            messages: Vec::with_capacity(capacity),
        }
    }

    /// Adds the message that `write` makes. False if it does not fit, and nothing is added.
    #[inline]
    pub fn push(
        &mut self,
        destination: SocketAddr,
        local: Local,
        arrived_ns: u64,
        write: impl FnOnce(&mut Out),
    ) -> bool {
        let start = self.messages.last().map_or(0, |last| last.span.end);
        if self.messages.len() == self.bytes.len() / MAX_MESSAGE_BYTES {
            return false;
        }
        let mut out = Out::new(&mut self.bytes[start..start + MAX_DATAGRAM_BYTES]);
        write(&mut out);
        let Some(length) = out.finish() else { return false };
        self.messages.push(Outgoing { destination, local, arrived_ns, span: start..start + length });
        true
    }

    pub fn messages(&self) -> &[Outgoing] {
        &self.messages
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn clear(&mut self) {
        self.messages.clear();
    }
}
