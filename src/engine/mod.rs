//! Bytes and a time in, bytes out. The engine does no I/O and reads no clock, so
//! every datapath gives the same answers and tests can drive it directly.
//! Every packet ends in exactly one counted outcome.

mod counters;
mod outbox;
mod redirect;
mod request;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

pub use counters::{Counter, CounterGroup, Counters};
pub use outbox::{Outbox, Outgoing};
pub use redirect::{Redirect, redirect};
pub use request::Secret;

use crate::route::{Call, Peer, Routing, decide};
use crate::sip::{Method, Status};
use crate::snapshot::Timestamp;
use request::{Request, Unreadable};

/// Our end of an exchange.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Local {
    /// The position of the listener in the configuration.
    pub listener: u16,
    /// On a wildcard listener, the address that was asked.
    pub address: Option<IpAddr>,
}

#[derive(Clone, Copy, Debug)]
pub struct Packet<'a> {
    pub bytes: &'a [u8],
    pub source: SocketAddr,
    pub local: Local,
    /// When the kernel received it, in nanoseconds since 1970; 0 if unknown.
    pub arrived_ns: u64,
}

/// One worker's engine.
#[derive(Debug)]
pub struct Engine {
    secret: Secret,
    counters: Arc<Counters>,
}

impl Engine {
    pub fn new(secret: Secret, counters: Arc<Counters>) -> Self {
        Self { secret, counters }
    }

    #[inline]
    pub fn handle(&mut self, routing: &Routing, packet: &Packet, now: Timestamp, outbox: &mut Outbox) {
        let outcome = match routing.policy.peers.sender(packet.source) {
            Some(peer) => self.handle_from(peer, routing, packet, now, outbox),
            None => Counter::UnknownSource,
        };
        self.counters.add(outcome, 1);
    }

    #[inline]
    fn handle_from(
        &self,
        peer: &Peer,
        routing: &Routing,
        packet: &Packet,
        now: Timestamp,
        outbox: &mut Outbox,
    ) -> Counter {
        // Half of all packets. No ACK is ever answered, so a redirect server need not read one.
        if packet.bytes.starts_with(b"ACK ") {
            return Counter::Ack;
        }
        let request = match Request::read(packet, peer, &self.secret) {
            Ok(request) => request,
            Err(Unreadable(outcome)) => return outcome,
        };
        let uri = match (request.method, &request.uri) {
            (Method::Ack, _) => return Counter::Ack,
            (Method::Cancel, _) => return Counter::Cancel,
            (_, Err((status, outcome))) => return request.answer(outbox, *status, *outcome),
            // A health check gets what a call would, so that a router with no table gets no traffic.
            (Method::Options, _) if routing.numbering.is_none() => {
                return request.answer(outbox, Status::UNAVAILABLE, Counter::NoTable);
            }
            (Method::Options, _) => return request.answer(outbox, Status::OK, Counter::Options),
            (_, Ok(uri)) => uri,
        };

        let message = &request.message;
        let call = Call { peer, uri, from: message.from, asserted_identity: message.asserted_identity, now };
        let decision = decide(routing, &call);
        if let Some(dip) = decision.dip {
            self.counters.add(dip.into(), 1);
        }
        redirect::answer(&request, routing, &call, &decision, outbox)
    }
}
