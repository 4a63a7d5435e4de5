//! What a worker and a stream thread ask of the code that answers their messages.

use std::net::SocketAddr;
use std::time::Duration;

use super::Tls;
use crate::engine::{BranchId, Now, Outbox, Packet, Reply};

/// What a worker does with each batch.
pub trait Service: Send + 'static {
    fn serve<'a>(&mut self, packets: impl Iterator<Item = Packet<'a>> + Clone, now: Now, outbox: &mut Outbox);

    /// How long the next packets may be left to gather, judging by the batch just served.
    fn take_batch_wait(&mut self) -> Duration {
        Duration::ZERO
    }

    fn note_undelivered(&mut self, _branch: BranchId, _now: Now, _outbox: &mut Outbox) {}

    /// An ICMP error has come for a request, which may be another worker's.
    fn note_icmp_error(&mut self, _branch: BranchId, _now: Now, _outbox: &mut Outbox) {}

    fn note_reply(&mut self, _reply: &Reply, _now: Now, _outbox: &mut Outbox) {}

    /// Does what is due, and returns when to call again.
    fn run_timers(&mut self, _now: Now, _outbox: &mut Outbox) -> Option<u64> {
        None
    }
}

/// What a stream thread needs beyond the answering of messages.
pub trait StreamService: Service {
    /// Whether a connection from here is a peer's.
    fn admits(&self, source: SocketAddr) -> bool;

    fn tls(&self) -> Tls;

    /// The name that the certificate at this address must have, if not the address itself.
    fn server_name(&self, address: SocketAddr) -> Option<String>;
}
