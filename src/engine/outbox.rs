//! What one batch of packets gives rise to: messages, packed end to end in one buffer,
//! packets that belong to other workers, tasks, and call records.

use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;

use super::{BranchId, Local, OwnedPacket, Packet, Question, Records, Task, Waiter};
use crate::number::Number;
use crate::route::RemoteDip;
use crate::sip::{MAX_MESSAGE_BYTES, Out};

/// The most that a UDP datagram carries over IPv4.
const MAX_DATAGRAM_BYTES: usize = 65_507;
/// More than any one event sends: a timer can retransmit on each of a transaction's branches.
const MOST_FROM_ONE_EVENT: usize = 32;

/// Where a message goes.
#[derive(Clone, Copy, Debug)]
pub struct Envelope {
    pub destination: SocketAddr,
    /// On a stream, the port to connect to if there is no connection with `destination`.
    pub listening_port: u16,
    pub local: Local,
    /// When the packet that caused it arrived; 0 if unknown.
    pub arrived_ns: u64,
    /// Messages with the same one must leave in order; 0 for a message that stands alone.
    pub call_hash: u32,
    /// The client transaction to tell if this cannot be delivered.
    pub branch: Option<BranchId>,
    /// It goes over TCP only for its size, and would rather go over UDP than wait for a connection.
    pub has_udp_fallback: bool,
}

impl Envelope {
    /// Straight back to where a packet came from.
    pub fn reply_to(packet: &Packet) -> Self {
        let Packet { source, local, arrived_ns, .. } = *packet;
        Self {
            destination: source,
            listening_port: source.port(),
            local,
            arrived_ns,
            call_hash: 0,
            branch: None,
            has_udp_fallback: false,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Outgoing {
    pub envelope: Envelope,
    span: Range<usize>,
}

impl Outgoing {
    pub fn length(&self) -> usize {
        self.span.len()
    }
}

#[derive(Debug)]
pub struct Outbox {
    bytes: Box<[u8]>,
    messages: Vec<Outgoing>,
    capacity: usize,
    handed_over: Vec<(usize, OwnedPacket)>,
    tasks: Vec<Task>,
    pub records: Records,
    /// Set by the worker while a send buffer is filling, as it does with packets that wait for a dead neighbour.
    pub is_congested: bool,
}

impl Outbox {
    /// Room for this many messages of the largest size. Only the pages that get used take memory.
    pub fn new(capacity: usize) -> Self {
        Self {
            bytes: vec![0; capacity * MAX_MESSAGE_BYTES].into_boxed_slice(),
            messages: Vec::with_capacity(capacity),
            capacity,
            handed_over: Vec::new(),
            tasks: Vec::new(),
            records: Records::default(),
            is_congested: false,
        }
    }

    /// Adds the message that `write` makes, and returns it. `None` if it does not fit, and nothing is added.
    #[inline(always)]
    pub fn push(&mut self, envelope: Envelope, write: impl FnOnce(&mut Out)) -> Option<&[u8]> {
        self.push_raw(envelope, |buffer| {
            let mut out = Out::new(buffer);
            write(&mut out);
            out.finish()
        })
    }

    /// `write` is given room for the largest message, and returns the length that it used.
    #[inline(always)]
    pub(super) fn push_raw(
        &mut self,
        envelope: Envelope,
        write: impl FnOnce(&mut [u8]) -> Option<usize>,
    ) -> Option<&[u8]> {
        let start = self.messages.last().map_or(0, |last| last.span.end);
        if self.messages.len() >= self.capacity {
            return None;
        }
        let limit = if envelope.local.transport.is_stream() { MAX_MESSAGE_BYTES } else { MAX_DATAGRAM_BYTES };
        let span = start..start + write(&mut self.bytes[start..start + limit])?;
        self.messages.push(Outgoing { envelope, span: span.clone() });
        Some(&self.bytes[span])
    }

    /// Whether another event can be handled before this is sent.
    pub fn has_room(&self) -> bool {
        self.free_slots() >= MOST_FROM_ONE_EVENT
    }

    pub fn messages(&self) -> &[Outgoing] {
        &self.messages
    }

    #[inline]
    pub fn bytes_of(&self, message: &Outgoing) -> &[u8] {
        &self.bytes[message.span.clone()]
    }

    /// Each packet with the worker that it is for, in the order received.
    pub fn take_handed_over(&mut self) -> impl Iterator<Item = (usize, OwnedPacket)> {
        self.handed_over.drain(..)
    }

    pub fn count_handed_over(&self) -> usize {
        self.handed_over.len()
    }

    #[inline]
    pub fn has_tasks(&self) -> bool {
        !self.tasks.is_empty()
    }

    pub fn take_tasks(&mut self) -> Vec<Task> {
        std::mem::take(&mut self.tasks)
    }

    pub(super) fn add_task(&mut self, task: Task) {
        self.tasks.push(task);
    }

    pub(super) fn ask(&mut self, dip: Arc<RemoteDip>, number: Number, waiter: Waiter) {
        self.add_task(Task::Ask(Question { dip, number, waiter }));
    }

    pub fn clear(&mut self) {
        self.messages.clear();
    }

    pub(super) fn give_last_a_udp_fallback(&mut self) {
        self.messages.last_mut().into_iter().for_each(|last| last.envelope.has_udp_fallback = true);
    }

    pub(super) fn take_back(&mut self) {
        self.messages.pop();
    }

    pub(super) fn hand_over(&mut self, worker: usize, packet: &Packet) {
        self.handed_over.push((worker, OwnedPacket::new(packet)));
    }

    fn free_slots(&self) -> usize {
        self.capacity - self.messages.len()
    }
}
