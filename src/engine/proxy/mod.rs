//! The transaction-stateful proxy (RFC 3261 16). It holds no dialog: what a later request needs
//! travels in our Record-Route. This file sorts each event to its transaction; `admit` starts new
//! ones, `plan`, `replan` and `follow` say where they go, `machine` moves them along,
//! and `send` and `forward` write what they send.

mod admit;
mod follow;
mod forward;
mod machine;
mod overload;
mod plan;
mod probes;
mod replan;
mod send;
mod table;
mod targets;
mod tokens;
mod transaction;
mod wheel;

pub(super) use admit::Incoming;
pub(super) use send::Sender;
pub(super) use targets::is_routed_through_us;
pub use tokens::BranchId;

use std::net::SocketAddr;

use super::{Counter, Shard};
use crate::route::{Peer, Remote};
use crate::sip::{Message, Method, Status, Via};
use overload::Overload;
use probes::{PROBE_INDEX, Probes};
use table::Table;
use targets::Planner;
use transaction::Transaction;

/// One worker's share of the proxied calls.
#[derive(Debug)]
pub(super) struct Proxy {
    shard: Shard,
    table: Table,
    planner: Planner,
    pub overload: Overload,
    probes: Probes,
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

    /// `None` if it waits for a remote dip.
    pub fn on_request(&mut self, sender: &mut Sender, incoming: &Incoming) -> Option<Counter> {
        let request = incoming.request;
        let matched =
            self.with_transaction(sender, incoming.key, |transaction, sender, _| match incoming.method {
                Method::Ack => transaction.on_ack().then_some(Counter::Ack),
                Method::Cancel => {
                    request.answer(sender.outbox, Status::OK, Counter::Cancel);
                    transaction.on_cancel(sender, request.message);
                    Some(Counter::Cancel)
                }
                _ => {
                    if transaction.on_repeat(sender) {
                        request.answer(sender.outbox, Status::TRYING, Counter::Absorbed);
                    }
                    Some(Counter::Absorbed)
                }
            });
        matched.flatten().or_else(|| match incoming.method {
            Method::Ack => self.forward_ack(sender, incoming),
            Method::Cancel if incoming.may_call && !incoming.peer.is_proxied() => Some(Counter::Cancel),
            Method::Cancel => Some(request.answer(sender.outbox, Status::NO_TRANSACTION, Counter::NoDialog)),
            _ => Some(self.admit(sender, incoming)),
        })
    }

    pub fn on_reply(&mut self, sender: &mut Sender, key: u64, remote: Remote) {
        self.with_transaction(sender, key, |transaction, sender, planner| {
            transaction.on_reply(sender, planner, remote)
        });
    }

    pub fn on_response(
        &mut self,
        sender: &mut Sender,
        response: &Message,
        code: u16,
        source: SocketAddr,
        peer: &Peer,
    ) -> Counter {
        let via = Via::parse(response.via_row).filter(|_| response.fault.is_none());
        let Some((via, branch)) = via.as_ref().and_then(|via| Some((via, BranchId::parse(via.branch)?)))
        else {
            return Counter::StrayResponse;
        };
        if branch.index == PROBE_INDEX {
            return if self.probes.on_response(branch.key, code) {
                Counter::Absorbed
            } else {
                Counter::StrayResponse
            };
        }
        let (index, method) = (usize::from(branch.index), response.cseq_method());
        let outcome =
            self.with_transaction(sender, branch.key, |transaction, sender, planner| match method {
                _ if transaction.call_hash != super::call_hash(response.call_id) => Counter::StrayResponse,
                // One next hop knows the others' branches, and must not answer for them.
                _ if !transaction.went_to(index, |hop| {
                    hop == source || sender.routing.peer_at(hop).is_some_and(|its| std::ptr::eq(its, peer))
                }) =>
                {
                    Counter::StrayResponse
                }
                b"CANCEL" => {
                    transaction.on_cancel_response(index);
                    Counter::Absorbed
                }
                _ if (method == b"INVITE") != transaction.is_invite => Counter::StrayResponse,
                // A 100 goes no further, and a 487 may carry only the CANCEL's Via, which is ours alone.
                _ if !forward::has_second_via(response, via) && code != 100 && code < 300 => {
                    Counter::StrayResponse
                }
                _ if transaction.on_response(sender, planner, index, code, response, via) => Counter::Relayed,
                _ => Counter::Absorbed,
            });
        outcome.unwrap_or(Counter::StrayResponse)
    }

    pub fn on_transport_error(&mut self, sender: &mut Sender, branch: BranchId) {
        if branch.index == PROBE_INDEX {
            self.probes.on_response(branch.key, 503);
        } else {
            self.with_transaction(sender, branch.key, |transaction, sender, _| {
                transaction.on_transport_error(sender, branch.index.into())
            });
        }
    }

    /// Runs the timers that are due, as far as the outbox has room, and returns the next deadline.
    pub fn run_timers(&mut self, sender: &mut Sender) -> Option<u64> {
        // So that a burst of expiries does not keep packets waiting.
        const MOST_AT_ONCE: usize = 512;
        let now = sender.now.ticks_ms;
        for _ in 0..MOST_AT_ONCE {
            let Some(mut transaction) = sender.outbox.has_room().then(|| self.table.take_due(now)).flatten()
            else {
                break;
            };
            if transaction.ends_at > now {
                transaction.on_timer(sender, &mut self.planner);
                self.table.put(transaction, now);
            }
        }
        self.table.shrink_to(u64::MAX);
        if self.shard.index == 0 {
            self.probes.run(sender, self.shard);
        }
        sender.counters.set(Counter::Transactions, self.table.count() as u64);
        sender.counters.set(Counter::OpenTransactions, self.table.open_count() as u64);
        sender.counters.set(Counter::TransactionBytes, self.table.bytes());
        sender.counters.set(Counter::ShedPercent, self.overload.loss_percent().into());
        self.table.next_deadline().into_iter().chain(self.probes.next_deadline()).min()
    }

    #[inline]
    fn with_transaction<T>(
        &mut self,
        sender: &mut Sender,
        key: u64,
        work: impl FnOnce(&mut Transaction, &mut Sender, &mut Planner) -> T,
    ) -> Option<T> {
        let mut transaction = self.table.take(key)?;
        let result = work(&mut transaction, sender, &mut self.planner);
        self.table.put(transaction, sender.now.ticks_ms);
        Some(result)
    }
}
