//! Bytes and a time in, bytes out. The engine does no I/O and reads no clock, so
//! every datapath gives the same answers and tests can drive it directly.
//! Every packet ends in exactly one counted outcome, on the worker that handles it.

mod counters;
mod enum_server;
mod errand;
mod lookahead;
mod memory;
mod outbox;
mod packet;
mod proxy;
pub mod record;
mod redirect;
mod request;

use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

pub use counters::{Counter, CounterGroup, Counters, MAX_COUNTED_PEERS, Verdict};
pub use errand::{Errand, Lesson, Question, Reply, Waiter};
pub use lookahead::look_ahead;
pub use memory::Memory;
pub use outbox::{Envelope, Outbox, Outgoing};
pub use packet::{Addresses, Endpoint, Local, Now, OwnedPacket, Packet, Protocol};
pub use proxy::BranchId;
pub use record::Records;
pub use redirect::{Redirect, refusal, write_headers as write_redirect};
pub use request::Secret;

use crate::number::Number;
use crate::route::{Call, Decision, Peer, Remote, RemoteDip, Routing};
use crate::sip::{Address, Fault, Message, Method, StartLine, Status, Uri, UriError, Via};
use proxy::{Incoming, Proxy, Sender};
use request::Request;

/// Which proxied calls an engine owns: those whose Call-ID hashes to its index.
#[derive(Clone, Copy, Debug)]
pub struct Shard {
    /// An index past the count owns none, and hands every one on.
    pub index: usize,
    pub count: usize,
}

impl Shard {
    pub const ONLY: Self = Self { index: 0, count: 1 };

    pub fn owner_of(self, call_hash: u32) -> usize {
        ((u64::from(call_hash) * self.count as u64) >> 32) as usize
    }
}

/// Never 0, which stands for no call.
#[inline]
fn call_hash(call_id: &[u8]) -> u32 {
    foldhash::quality::FixedState::default().hash_one(call_id) as u32 | 1
}

/// Makes a call's decision, with a remote answer from memory if it needs one, and hands that to `act`.
/// The error is the remote dip that must come first, and the number to ask about.
#[inline(always)]
fn decide<T>(
    routing: &Routing,
    memory: &Memory,
    counters: &Counters,
    call: &Call,
    act: impl FnOnce(&Call, &Decision) -> T,
) -> Result<T, (Arc<RemoteDip>, Number)> {
    let (kept, informed);
    let (mut call, mut decision) = (call, Decision::PENDING);
    decision.make(routing, call);
    if let Some((dip, callee)) = decision.ask.zip(decision.callee.as_ref()) {
        kept = memory.answer(dip, callee.number, call.now).ok_or_else(|| (Arc::clone(dip), callee.number))?;
        counters.add(Counter::CacheHit, 1);
        informed = Call { remote: Remote::Answered(&kept), ..*call };
        (call, decision) = (&informed, Decision::PENDING);
        decision.make(routing, call);
    }
    Ok(act(call, &decision))
}

/// One worker's engine.
#[derive(Debug)]
pub struct Engine {
    shared: Shared,
    shard: Shard,
    proxy: Proxy,
    /// It stays set after a reload, so that calls in progress can end.
    has_proxied: bool,
    batch_wait: Duration,
}

#[derive(Debug)]
struct Shared {
    secret: Secret,
    addresses: Addresses,
    counters: Arc<Counters>,
    memory: Arc<Memory>,
}

impl Shared {
    fn sender<'a>(
        &'a self,
        routing: &'a Routing,
        proxy: &Proxy,
        now: Now,
        arrived_ns: u64,
        outbox: &'a mut Outbox,
    ) -> Sender<'a> {
        let Self { secret, addresses, counters, memory } = self;
        Sender {
            routing,
            secret,
            addresses,
            counters,
            memory,
            outbox,
            now,
            arrived_ns,
            loss_percent: proxy.overload.loss_percent(),
        }
    }
}

/// Who a packet is from, and what is known of it already.
#[derive(Clone, Copy)]
struct Source<'a> {
    peer: &'a Peer,
    /// False for a peer that is known only by its `to`: it may answer, and send inside a dialog.
    may_call: bool,
    /// Anything but `Unasked` for a packet that has waited for a dip.
    remote: Remote<'a>,
}

impl Engine {
    pub fn new(
        secret: Secret,
        addresses: Addresses,
        shard: Shard,
        counters: Arc<Counters>,
        memory: Arc<Memory>,
    ) -> Self {
        Self {
            shared: Shared { secret, addresses, counters, memory },
            shard,
            proxy: Proxy::new(shard),
            has_proxied: false,
            batch_wait: Duration::ZERO,
        }
    }

    /// Returns the outcome that it has counted: none if the packet was handed over, or waits for a dip.
    #[inline]
    pub fn handle(
        &mut self,
        routing: &Routing,
        packet: &Packet,
        now: Now,
        outbox: &mut Outbox,
    ) -> Option<Counter> {
        self.handle_with(Remote::Unasked, routing, packet, now, outbox)
    }

    /// A remote dip that an [`Errand`] asked for has ended.
    pub fn handle_reply(&mut self, routing: &Routing, reply: &Reply, now: Now, outbox: &mut Outbox) {
        let remote = Remote::of(reply.answer.as_deref());
        match &reply.waiter {
            Waiter::Packet(owned) => _ = self.handle_with(remote, routing, &owned.packet(), now, outbox),
            Waiter::Transaction(key) => {
                let mut sender = self.shared.sender(routing, &self.proxy, now, 0, outbox);
                self.proxy.on_reply(&mut sender, *key, remote);
            }
        }
    }

    #[inline(never)]
    fn handle_with(
        &mut self,
        remote: Remote,
        routing: &Routing,
        packet: &Packet,
        now: Now,
        outbox: &mut Outbox,
    ) -> Option<Counter> {
        self.has_proxied |= routing.policy.proxy.is_used;
        let source = match routing.policy.peers.sender(packet.source) {
            Some(peer) => Some(Source { peer, may_call: true, remote }),
            None if packet.local.protocol == Protocol::Enum => None,
            None => routing.next_hop_at(packet.source, packet.local.transport).map(|peer| Source {
                peer,
                may_call: false,
                remote,
            }),
        };
        let outcome = match source {
            None => Some(Counter::UnknownSource),
            Some(Source { peer, .. }) if packet.local.protocol == Protocol::Enum => {
                let Shared { memory, counters, .. } = &self.shared;
                enum_server::Exchange { routing, memory, counters, peer, packet, now }.answer(remote, outbox)
            }
            // Half of all packets. No ACK is ever answered, so a redirect server need not read one.
            Some(_) if !self.has_proxied && packet.bytes.starts_with(b"ACK ") => Some(Counter::Ack),
            Some(source) => self.handle_from(source, routing, packet, now, outbox),
        }?;
        self.shared.counters.add(outcome, 1);
        if let Some((source, verdict)) = source.zip(outcome.verdict()) {
            self.shared.counters.add_for_peer(source.peer, verdict);
        }
        Some(outcome)
    }

    pub fn addresses(&self) -> &Addresses {
        &self.shared.addresses
    }

    pub fn counters(&self) -> &Counters {
        &self.shared.counters
    }

    /// How long the next messages may be left to gather: zero, unless one has been proxied since the last call.
    pub fn take_batch_wait(&mut self) -> Duration {
        std::mem::take(&mut self.batch_wait)
    }

    /// A request could not be delivered.
    pub fn handle_transport_error(
        &mut self,
        routing: &Routing,
        branch: BranchId,
        now: Now,
        outbox: &mut Outbox,
    ) {
        let mut sender = self.shared.sender(routing, &self.proxy, now, 0, outbox);
        self.proxy.on_transport_error(&mut sender, branch);
    }

    /// Does what is due, and returns when to call again, on the clock of [`Now::ticks_ms`].
    #[inline]
    pub fn handle_timers(&mut self, routing: &Routing, now: Now, outbox: &mut Outbox) -> Option<u64> {
        if !self.has_proxied && !routing.policy.proxy.is_used {
            return None;
        }
        let mut sender = self.shared.sender(routing, &self.proxy, now, 0, outbox);
        self.proxy.run_timers(&mut sender)
    }

    /// `None` if the packet was handed to another worker or waits for a dip, and will be counted then.
    #[inline]
    fn handle_from(
        &mut self,
        source: Source,
        routing: &Routing,
        packet: &Packet,
        now: Now,
        outbox: &mut Outbox,
    ) -> Option<Counter> {
        let mut message = Message::EMPTY;
        if !message.read(packet.bytes) {
            let is_keep_alive = packet.bytes.iter().all(|&byte| byte == 0 || byte.is_ascii_whitespace());
            return Some(if is_keep_alive { Counter::KeepAlive } else { Counter::NotSip });
        }
        let is_proxied = self.has_proxied && is_for_the_proxy(source, &message);
        let call_hash = if is_proxied { call_hash(message.call_id) } else { 0 };
        if is_proxied {
            self.batch_wait = routing.policy.proxy.batch_wait;
            let owner = self.shard.owner_of(call_hash);
            if owner != self.shard.index {
                outbox.hand_over(owner, packet);
                return None;
            }
            if matches!(source.remote, Remote::Unasked) {
                self.proxy.overload.observe(packet.waited_ns(now), now.ticks_ms);
            }
        }
        let (method, method_name, uri_text) = match message.start {
            StartLine::Request { method: Method::Ack, .. } if !is_proxied => return Some(Counter::Ack),
            StartLine::Request { method: Method::Cancel, .. } if !is_proxied => return Some(Counter::Cancel),
            StartLine::Request { method, method_name, uri } => (method, method_name, uri),
            StartLine::Response { code } if is_proxied => {
                let mut sender = self.shared.sender(routing, &self.proxy, now, packet.arrived_ns, outbox);
                return Some(self.proxy.on_response(&mut sender, &message, code, packet.source, source.peer));
            }
            StartLine::Response { .. } => return Some(Counter::StrayResponse),
        };

        let (via, uri) = (Via::parse(message.via_row), Uri::parse(uri_text));
        let Some(via) = &via else { return Some(Counter::NoReturnAddress) };
        let mut request = Request::new(&message, via, packet, source.peer, &self.shared.secret);
        let uri = match (request.fault, &uri) {
            (None, Ok(uri)) => uri,
            _ if method == Method::Ack => return Some(Counter::StrayAck),
            (Some(fault), _) => return Some(request.answer(outbox, fault.into(), Counter::BadRequest)),
            (_, Err(UriError::Malformed)) => {
                return Some(request.answer(outbox, Fault::RequestUri.into(), Counter::BadRequest));
            }
            (_, Err(UriError::UnsupportedScheme)) => {
                return Some(request.answer(outbox, Status::UNSUPPORTED_SCHEME, Counter::UnsupportedScheme));
            }
        };
        if !is_proxied {
            if method == Method::Options {
                let (status, outcome) = redirect::health(routing);
                return Some(request.answer(outbox, status, outcome));
            }
            return self.redirect(
                routing,
                &request,
                &Call { remote: source.remote, ..request.call(source.peer, uri, now) },
                now,
                outbox,
            );
        }
        let mut sender = self.shared.sender(routing, &self.proxy, now, packet.arrived_ns, outbox);
        (request.call_hash, request.feedback) = (call_hash, sender.feedback(via.offers_loss_control()));
        let transaction_method =
            if matches!(method, Method::Ack | Method::Cancel) { b"INVITE" } else { method_name };
        let key = self.shared.secret.transaction_key(&message, via, transaction_method);
        let Source { peer, may_call, remote } = source;
        self.proxy.on_request(
            &mut sender,
            &Incoming { request: &request, method, uri, uri_text, peer, may_call, remote, key },
        )
    }

    #[inline]
    fn redirect(
        &self,
        routing: &Routing,
        request: &Request,
        call: &Call,
        now: Now,
        outbox: &mut Outbox,
    ) -> Option<Counter> {
        let Shared { memory, counters, .. } = &self.shared;
        // Before any remote dip, which may cost money; and only once for each call.
        if let Some(limit) = &call.peer.rate_limit
            && matches!(call.remote, Remote::Unasked)
            && !routing.policy.network.is_emergency(call.uri)
            && !limit.admits(now.ticks_ms)
        {
            return Some(request.refuse(
                routing,
                call,
                (Status::UNAVAILABLE, Counter::RateLimited),
                now,
                outbox,
            ));
        }
        let answered = decide(routing, memory, counters, call, |call, decision| {
            counters.note(decision);
            redirect::answer(request, routing, call, decision, now, outbox)
        });
        answered.map_err(|(dip, number)| outbox.ask(dip, number, Waiter::packet(request.packet))).ok()
    }
}

/// A peer that we redirect for can still be the far end of a call that we proxy.
fn is_for_the_proxy(source: Source, message: &Message) -> bool {
    match message.start {
        // Its INVITE may be from before a reload.
        StartLine::Request { method: Method::Cancel, .. } => true,
        StartLine::Request { uri, .. } if source.may_call && !source.peer.is_proxied() => {
            proxy::is_routed_through_us(message, Uri::parse(uri).ok().as_ref())
                && Address::parse(message.to).is_some_and(|to| to.tag().is_some())
        }
        _ => true,
    }
}
