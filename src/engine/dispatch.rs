//! One worker's engine. It hands each packet to the redirect server, the proxy or the ENUM server, and counts
//! the outcome.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::classify::{Class, classify};
use super::context::Context;
use super::proxy::Proxy;
use super::shard::call_hash;
use super::source::Source;
use super::{
    Addresses, BranchId, Caches, Counter, Counters, Now, Outbox, Packet, Reply, Secret, Shard, Waiter,
    enum_server, redirect_server,
};
use crate::route::{Remote, Routing};
use crate::sip::Message;
use crate::vectors::Vectors;

/// One worker's engine.
#[derive(Debug)]
pub struct Engine {
    context: Context,
    shard: Shard,
    proxy: Proxy,
    /// Whether any configuration so far has proxied or probed. It stays set after a reload, so that calls in progress can end.
    has_proxied: bool,
    batch_wait: Duration,
}

impl Engine {
    pub fn new(
        secret: Secret,
        addresses: Addresses,
        shard: Shard,
        counters: Arc<Counters>,
        caches: Arc<Caches>,
    ) -> Self {
        Self {
            context: Context { secret, addresses, counters, caches },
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

    /// A remote dip that a [`super::Task`] asked for has ended.
    pub fn handle_reply(&mut self, routing: &Routing, reply: &Reply, now: Now, outbox: &mut Outbox) {
        let remote = Remote::of(reply.answer.as_deref());
        match &reply.waiter {
            Waiter::Packet(owned) => _ = self.handle_with(remote, routing, &owned.packet(), now, outbox),
            Waiter::Transaction(key) => {
                let mut sender = self.proxy.sender(&self.context, routing, now, 0, outbox);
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
        self.has_proxied |= routing.policy.proxy.sends_requests();
        let Some(source) = Source::of(routing, packet, remote) else {
            self.note_stranger(packet.source, now);
            self.context.counters.add(Counter::UnknownSource, 1);
            return Some(Counter::UnknownSource);
        };
        let mut message = None;
        let outcome = match classify(source, packet, self.has_proxied, &mut message) {
            Class::Ignored(outcome) => Some(outcome),
            Class::Enum => {
                let Context { caches, counters, .. } = &self.context;
                enum_server::Exchange { routing, caches, counters, peer: source.peer, packet, now }
                    .answer(remote, outbox)
            }
            Class::Redirect(message) => Vectors::with_widest(
                #[inline(always)]
                |_| redirect_server::handle(&self.context, routing, source, (packet, message), now, outbox),
            ),
            Class::Proxy(message) => self.proxy_or_hand_over(routing, source, (packet, message), now, outbox),
        }?;
        self.context.counters.add(outcome, 1);
        if let Some(verdict) = outcome.verdict() {
            self.context.counters.add_for_peer(source.peer.slot(), verdict);
        }
        Some(outcome)
    }

    /// Only the worker that owns a call may touch its transactions, so another's packet is handed to it.
    #[inline(never)]
    fn proxy_or_hand_over(
        &mut self,
        routing: &Routing,
        source: Source,
        (packet, message): (&Packet, &Message),
        now: Now,
        outbox: &mut Outbox,
    ) -> Option<Counter> {
        if routing.policy.proxy.is_used {
            self.batch_wait = routing.policy.proxy.batch_wait;
        }
        let call_hash = call_hash(message.call_id);
        let owner = self.shard.owner_of(call_hash);
        if owner != self.shard.index {
            outbox.hand_over(owner, packet);
            return None;
        }
        // The wait for a remote dip says nothing of this worker's load.
        if matches!(source.remote, Remote::Unasked) {
            self.proxy.observe_wait(&self.context, packet.waited_ns(now), now.ticks_ms);
        }
        let mut sender = self.proxy.sender(&self.context, routing, now, packet.arrived_ns, outbox);
        self.proxy.on_message(&mut sender, source, (packet, message), call_hash)
    }

    pub fn note_stranger(&self, source: SocketAddr, now: Now) {
        self.context.caches.strangers.note(source, now.seconds());
    }

    pub fn addresses(&self) -> &Addresses {
        &self.context.addresses
    }

    pub fn counters(&self) -> &Counters {
        &self.context.counters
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
        let mut sender = self.proxy.sender(&self.context, routing, now, 0, outbox);
        self.proxy.on_transport_error(&mut sender, branch);
    }

    /// An ICMP error has come for a request, which may be another worker's.
    pub fn handle_icmp_error(&mut self, routing: &Routing, branch: BranchId, now: Now, outbox: &mut Outbox) {
        let mut sender = self.proxy.sender(&self.context, routing, now, 0, outbox);
        self.proxy.on_icmp_error(&mut sender, branch);
    }

    /// Does what is due, and returns when to call again, on the clock of [`Now::ticks_ms`].
    #[inline]
    pub fn handle_timers(&mut self, routing: &Routing, now: Now, outbox: &mut Outbox) -> Option<u64> {
        if !self.has_proxied && !routing.policy.proxy.sends_requests() {
            return None;
        }
        let mut sender = self.proxy.sender(&self.context, routing, now, 0, outbox);
        self.proxy.run_timers(&mut sender)
    }
}
