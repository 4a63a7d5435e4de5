//! How a message reaches the worker that owns its call: a bounded queue and a wake-up for each worker.

use std::io;
use std::sync::Arc;

use crossbeam_queue::ArrayQueue;
use nix::sys::eventfd::{EfdFlags, EventFd};

use crate::engine::{BranchId, Counter, Counters, Envelope, Outbox, OwnedPacket, Reply, Shard};

/// With messages of ordinary size, a few megabytes and some tens of milliseconds of work.
const MAX_QUEUED: usize = 8192;

#[derive(Debug)]
pub enum Delivery {
    Packet(OwnedPacket),
    Undelivered(BranchId),
    IcmpError(BranchId),
    Reply(Reply),
}

#[derive(Debug)]
pub struct Mailbox {
    pub(super) queue: ArrayQueue<Box<Delivery>>,
    pub(super) wake: Arc<EventFd>,
}

impl Mailbox {
    pub(super) fn ring(&self) {
        // It fails only when the count is about to overflow, and the worker is then awake anyway.
        let _ = self.wake.write(1);
    }
}

/// Every worker's mailbox.
#[derive(Clone, Debug)]
pub struct Mail(pub(super) Arc<[Mailbox]>);

impl Mail {
    pub fn new(workers: usize) -> io::Result<Self> {
        let mailbox = |_| {
            let wake = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
            Ok(Mailbox { queue: ArrayQueue::new(MAX_QUEUED), wake: Arc::new(wake) })
        };
        (0..workers).map(mailbox).collect::<io::Result<_>>().map(Self)
    }

    /// Delivers the packets that an engine has handed over, and wakes each owner once.
    #[inline]
    pub(super) fn deliver(&self, outbox: &mut Outbox, counters: &Counters) {
        let mut to_wake = Vec::new();
        for (worker, packet) in outbox.take_handed_over() {
            if self.0[worker].queue.push(Box::new(Delivery::Packet(packet))).is_err() {
                counters.add(Counter::QueueFull, 1);
            }
            if !to_wake.contains(&worker) {
                to_wake.push(worker);
            }
        }
        to_wake.into_iter().for_each(|worker| self.0[worker].ring());
    }

    /// Gives it back if the worker's mailbox is full.
    pub fn post_reply(&self, worker: usize, reply: Reply) -> Option<Reply> {
        let mailbox = &self.0[worker % self.0.len()];
        let refused = mailbox.queue.push(Box::new(Delivery::Reply(reply))).err();
        mailbox.ring();
        refused.and_then(|delivery| if let Delivery::Reply(reply) = *delivery { Some(reply) } else { None })
    }

    /// Nothing is retransmitted over TCP or TLS, so a connection's reader waits while this holds, and drops nothing.
    pub(super) fn is_congested(&self) -> bool {
        self.0.iter().any(|mailbox| mailbox.queue.len() > MAX_QUEUED / 2)
    }

    /// An ICMP error seldom quotes as far as the Call-ID, so every worker is told. Packets matter more, and keep most of the room.
    pub(super) fn report_icmp_error(&self, branch: BranchId) {
        for mailbox in self.0.iter().filter(|mailbox| mailbox.queue.len() < MAX_QUEUED / 8) {
            let _ = mailbox.queue.push(Box::new(Delivery::IcmpError(branch)));
            mailbox.ring();
        }
    }

    /// Tells the sender of a request that it could not be delivered. If that cannot be done, its timer will tell it.
    pub(super) fn report_undelivered(&self, envelope: &Envelope) {
        if let Some(branch) = envelope.branch {
            let mailbox = &self.0[Shard { index: 0, count: self.0.len() }.owner_of(envelope.call_hash)];
            let _ = mailbox.queue.push(Box::new(Delivery::Undelivered(branch)));
            mailbox.ring();
        }
    }
}
