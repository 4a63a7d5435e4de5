//! Work that an engine leaves to other threads, since it does no I/O and never waits.

use std::sync::Arc;

use super::{OwnedPacket, Packet};
use crate::number::{Code, Number};
use crate::route::{RemoteAnswer, RemoteDip};

#[derive(Debug)]
pub enum Task {
    Ask(Question),
    Learn(LearnedPort),
}

/// A remote dip. Its [`Reply`] goes to [`super::Engine::handle_reply`].
#[derive(Debug)]
pub struct Question {
    pub dip: Arc<RemoteDip>,
    pub number: Number,
    pub waiter: Waiter,
}

#[derive(Debug)]
pub enum Waiter {
    /// A request that has no transaction, to be handled afresh.
    Packet(OwnedPacket),
    /// The key of one of the asking engine's transactions.
    Transaction(u64),
}

#[derive(Debug)]
pub struct Reply {
    pub waiter: Waiter,
    /// `None` if every source failed.
    pub answer: Option<Arc<RemoteAnswer>>,
}

/// A port that a peer's 301 has announced.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LearnedPort {
    pub number: Number,
    /// `None` if it has gone back to its range.
    pub rn: Option<Code>,
    pub peer: String,
}

impl Waiter {
    pub(super) fn packet(packet: &Packet) -> Self {
        Self::Packet(OwnedPacket::new(packet))
    }

    pub fn bytes(&self) -> usize {
        if let Self::Packet(owned) = self { owned.packet().bytes.len() } else { 0 }
    }
}
