//! Bytes and a time in, bytes out. The engine does no I/O and reads no clock, so
//! every datapath gives the same answers and tests can drive it directly.
//! Every packet ends in exactly one counted outcome, on the worker that handles it.

mod counters;
mod dispatch;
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
use crate::route::{Call, Decision, Remote, RemoteDip, Routing};
use proxy::{Proxy, Sender};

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
}
