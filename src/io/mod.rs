//! The datapaths and the pinned workers that drive them: the only code that
//! touches the signalling sockets. With the snapshot's mapping, it is also the
//! only place where `unsafe` is allowed.
#![allow(unsafe_code)]

mod ack_sink;
mod affinity;
mod ancillary;
pub mod certificates;
mod clock;
mod inherited;
mod latency;
mod listener;
mod mail;
mod sends;
mod socket;
mod spread;
mod stream;
mod uring;
mod worker;
mod workers;
mod xdp;

use std::io;

pub use affinity::lower_priority;
pub use clock::now;
pub use inherited::take_inherited;
pub use latency::Latencies;
pub use listener::{Features, Listener};
pub use mail::Mail;
pub use stream::{Links, StreamListener, StreamService, StreamThreads, Tls, listen_on};
pub use worker::{Service, WorkerHandle};
pub use workers::{IoSettings, Workers};
pub use xdp::{Datagram, InterfaceStatus, Xdp, XdpPath};

use listener::Sockets;

use crate::engine::{BranchId, Counters, Outbox, Packet};

/// The most packets that a worker takes at once.
pub const BATCH: usize = 64;

/// The most messages that one batch gives rise to: two for each packet, and room for timers and handed-over packets.
pub const MAX_SENDS: usize = 4 * BATCH;

/// The most SIP listeners in one configuration.
pub const MAX_LISTENERS: usize = 32;

/// The datapath that a user asks for.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize, serde::Serialize, clap::ValueEnum,
)]
#[serde(rename_all = "lowercase")]
pub enum IoMode {
    /// The fastest that works: AF_XDP if [xdp] names interfaces, then io_uring, then sockets
    #[default]
    Auto,
    /// io_uring, or fail
    Uring,
    /// AF_XDP on the interfaces that [xdp] names, or fail
    Xdp,
    /// recvmmsg and sendmmsg
    Socket,
}

impl IoMode {
    pub fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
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
