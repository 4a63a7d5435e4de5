//! What the three datapaths have in common: the interface that a worker drives, and the size of a batch.

use std::io;

use crate::engine::{BranchId, Counters, Outbox, Packet};

/// The most packets that a worker takes at once.
pub const BATCH: usize = 64;

/// The most messages that one batch gives rise to: two for each packet, and room for timers and handed-over packets.
pub const MAX_SENDS: usize = 4 * BATCH;

/// The kernel interface that a datapath uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize, serde::Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Backend {
    /// io_uring
    Uring,
    /// AF_XDP
    Xdp,
    /// recvmmsg and sendmmsg
    Socket,
}

impl Backend {
    pub fn name(self) -> &'static str {
        match self {
            Self::Uring => "uring",
            Self::Xdp => "xdp",
            Self::Socket => "socket",
        }
    }
}

/// Moves datagrams between one worker's sockets and its buffers.
pub trait Datapath {
    /// Sends what the outbox holds, gives up the last batch, and takes the next. If it may, it sleeps until
    /// there is one or a wake-up.
    fn exchange(&mut self, outbox: &Outbox, may_sleep: bool, counters: &Counters) -> io::Result<()>;

    /// Leaves further datagrams in the sockets, for the next router. Later exchanges give what it had taken already.
    fn stop_receiving(&mut self) -> io::Result<()>;

    fn batch_size(&self) -> usize;

    /// Whether there are packets or undelivered requests to be taken.
    fn has_work(&self) -> bool;

    /// The batch that the last exchange received.
    fn packets(&self) -> impl Iterator<Item = Packet<'_>> + Clone;

    /// The requests that the last exchange could not send.
    fn take_undelivered(&mut self) -> impl Iterator<Item = BranchId>;

    /// Sends what the outbox holds, and does not wait. Whatever has come meanwhile is left for the next exchange.
    fn flush(&mut self, outbox: &Outbox, counters: &Counters) -> io::Result<()>;
}
