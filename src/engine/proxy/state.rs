//! One worker's share of the proxied calls.

use super::overload::Overload;
use super::probes::Probes;
use super::send::Sender;
use super::sightings::Orphans;
use super::table::Table;
use super::targets::Planner;
use crate::engine::context::Context;
use crate::engine::{Now, Outbox, Shard};
use crate::route::Routing;

#[derive(Debug)]
pub struct Proxy {
    pub(super) shard: Shard,
    pub(super) table: Table,
    pub(super) planner: Planner,
    pub(super) orphans: Orphans,
    pub(super) overload: Overload,
    /// The highest share that any worker refuses.
    router_loss_percent: u8,
    pub(super) probes: Probes,
}

impl Proxy {
    pub fn new(shard: Shard) -> Self {
        Self {
            shard,
            table: Table::default(),
            planner: Planner::default(),
            orphans: Orphans::default(),
            overload: Overload::default(),
            router_loss_percent: 0,
            probes: Probes::default(),
        }
    }

    /// Notes how long a packet waited to be read.
    #[inline]
    pub fn observe_wait(&mut self, context: &Context, waited_ns: u64, now_ms: u64) {
        if self.overload.observe(waited_ns, now_ms) {
            self.router_loss_percent =
                context.caches.loss_shares.exchange(self.shard, self.overload.loss_percent(), now_ms);
        }
    }

    /// `arrived_ns` is when the packet that caused the event arrived, and 0 if no packet did.
    #[inline]
    pub fn sender<'a>(
        &self,
        context: &'a Context,
        routing: &'a Routing,
        now: Now,
        arrived_ns: u64,
        outbox: &'a mut Outbox,
    ) -> Sender<'a> {
        let Context { secret, addresses, counters, caches } = context;
        Sender {
            routing,
            secret,
            addresses,
            counters,
            caches,
            outbox,
            now,
            arrived_ns,
            loss_percent: self.router_loss_percent,
            is_from_outside: false,
        }
    }
}
