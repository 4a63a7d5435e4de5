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

use crate::route::{Call, Decision, Peer, Routing};
use crate::sip::{Fault, Message, Method, StartLine, Status, Uri, UriError, Via};
use crate::snapshot::Timestamp;
use request::Request;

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

    #[inline(never)]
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
        let mut message = Message::EMPTY;
        if !message.read(packet.bytes) {
            let is_keep_alive = packet.bytes.iter().all(|&byte| byte == 0 || byte.is_ascii_whitespace());
            return if is_keep_alive { Counter::KeepAlive } else { Counter::NotSip };
        }
        let (method, uri) = match message.start {
            StartLine::Response { .. } => return Counter::StrayResponse,
            StartLine::Request { method: Method::Ack, .. } => return Counter::Ack,
            StartLine::Request { method: Method::Cancel, .. } => return Counter::Cancel,
            StartLine::Request { method, uri, .. } => (method, Uri::parse(uri)),
        };
        let via = Via::parse(message.via_row);
        let Some(via) = &via else { return Counter::NoReturnAddress };
        let request = Request::new(&message, via, packet, peer, &self.secret);
        let mut answer = |status, outcome| request.answer(outbox, status, outcome);
        let uri = match (request.fault, &uri) {
            (Some(fault), _) => return answer(fault.into(), Counter::BadRequest),
            (_, Err(UriError::Malformed)) => return answer(Fault::RequestUri.into(), Counter::BadRequest),
            (_, Err(UriError::UnsupportedScheme)) => {
                return answer(Status::UNSUPPORTED_SCHEME, Counter::UnsupportedScheme);
            }
            (_, Ok(uri)) if method != Method::Options => uri,
            // A health check gets what a call would, so that a router with no table gets no traffic.
            _ if routing.numbering.is_none() => return answer(Status::UNAVAILABLE, Counter::NoTable),
            _ => return answer(Status::OK, Counter::Options),
        };

        let call = Call { peer, uri, from: message.from, asserted_identity: message.asserted_identity, now };
        let mut decision = Decision::PENDING;
        decision.make(routing, &call);
        if let Some(dip) = decision.dip {
            self.counters.add(dip.into(), 1);
        }
        redirect::answer(&request, routing, &call, &decision, outbox)
    }
}
