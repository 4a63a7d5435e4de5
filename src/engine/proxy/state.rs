//! One worker's share of the proxied calls.

use super::overload::Overload;
use super::probes::Probes;
use super::send::Sender;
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
    pub overload: Overload,
    pub(super) probes: Probes,
}

impl Proxy {
    pub fn new(shard: Shard) -> Self {
        Self {
            shard,
            table: Table::default(),
            planner: Planner::default(),
            overload: Overload::default(),
            probes: Probes::default(),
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
            loss_percent: self.overload.loss_percent(),
        }
    }
}
