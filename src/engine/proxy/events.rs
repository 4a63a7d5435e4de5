//! Finds the transaction that each message, reply, transport error and timer belongs to.

use super::incoming::Incoming;
use super::send::Sender;
use super::targets::Planner;
use super::transaction::Transaction;
use super::{Proxy, forward};
use crate::engine::request::Request;
use crate::engine::source::Source;
use crate::engine::{BranchId, Counter, Leg, Packet};
use crate::route::{Peer, Remote};
use crate::sip::{Message, Method, StartLine, Status, Uri, Via};

impl Proxy {
    /// Returns the outcome, or `None` if the message waits for a remote dip.
    #[inline]
    pub fn on_message(
        &mut self,
        sender: &mut Sender,
        source: Source,
        (packet, message): (&Packet, &Message),
        call_hash: u32,
    ) -> Option<Counter> {
        let Source { peer, may_call, remote } = source;
        let (method, method_name, uri_text) = match message.start {
            StartLine::Request { method, method_name, uri } => (method, method_name, uri),
            StartLine::Response { code } => {
                return Some(self.on_response(sender, (packet, message, code), peer, call_hash));
            }
        };
        let (via, mut uri) = (Via::parse(message.via_row), Uri::parse(uri_text));
        if let Ok(uri) = &mut uri {
            peer.strip_prefix(uri, &sender.routing.policy.network);
        }
        let Some(via) = &via else { return Some(Counter::NoReturnAddress) };
        let mut request = Request::new(message, via, packet, peer, sender.secret);
        // An ACK is never answered, not even with an error.
        if method == Method::Ack && (request.fault.is_some() || uri.is_err()) {
            return Some(Counter::StrayAck);
        }
        let uri = match request.accept(&uri, sender.outbox) {
            Ok(uri) => uri,
            Err(outcome) => return Some(outcome),
        };
        (request.call_hash, request.feedback) = (call_hash, sender.feedback(via.offers_loss_control()));
        let transaction_method =
            if matches!(method, Method::Ack | Method::Cancel) { b"INVITE" } else { method_name };
        let key = sender.secret.transaction_key(message, via, transaction_method);
        self.on_request(
            sender,
            &Incoming { request: &request, method, uri, uri_text, peer, may_call, remote, key },
        )
    }

    fn on_request(&mut self, sender: &mut Sender, incoming: &Incoming) -> Option<Counter> {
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
                    if transaction.on_retransmission(sender) {
                        request.answer(sender.outbox, Status::TRYING, Counter::Absorbed);
                    }
                    Some(Counter::Absorbed)
                }
            });
        matched.flatten().or_else(|| match incoming.method {
            Method::Ack => self.forward_ack(sender, incoming, matched.is_some()),
            Method::Cancel if incoming.may_call && !incoming.peer.is_proxied() => Some(Counter::Cancel),
            Method::Cancel => self.cancel_orphan(sender, incoming),
            _ => Some(self.admit(sender, incoming)),
        })
    }

    pub fn on_reply(&mut self, sender: &mut Sender, key: u64, remote: Remote) {
        self.with_transaction(sender, key, |transaction, sender, planner| {
            transaction.on_reply(sender, planner, remote)
        });
    }

    fn on_response(
        &mut self,
        sender: &mut Sender,
        (packet, response, code): (&Packet, &Message, u16),
        peer: &Peer,
        call_hash: u32,
    ) -> Counter {
        let via = Via::parse(response.via_row).filter(|_| response.fault.is_none());
        let Some((via, branch)) = via.as_ref().and_then(|via| Some((via, BranchId::parse(via.branch)?)))
        else {
            return Counter::StrayResponse;
        };
        if branch.leg == Leg::PROBE {
            return if self.probes.on_response(branch.key, code) {
                Counter::Absorbed
            } else {
                Counter::StrayResponse
            };
        }
        sender.is_from_outside = peer.is_outside_trust_domain();
        let mut is_of_another_leg = false;
        let outcome = self.with_transaction(sender, branch.key, |transaction, sender, planner| {
            let (index, method) = (transaction.index_of(branch.leg), response.cseq_method());
            is_of_another_leg = transaction.branch(index).is_none();
            // One next hop must not answer for another.
            let is_from_its_hop = transaction.went_to(index, |hop| {
                hop.ip() == packet.source.ip()
                    || sender.routing.peer_at(hop).is_some_and(|its| std::ptr::eq(its, peer))
            });
            match method {
                _ if transaction.call_hash != call_hash || !is_from_its_hop => Counter::StrayResponse,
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
            }
        });
        // A retransmitted INVITE may have begun a transaction here, while another process's attempt still rings.
        outcome
            .filter(|&outcome| outcome != Counter::StrayResponse || !is_of_another_leg || code >= 300)
            .or_else(|| self.relay_orphan(sender, (packet, response, code), (via, branch), (peer, call_hash)))
            .unwrap_or(Counter::StrayResponse)
    }

    pub fn on_transport_error(&mut self, sender: &mut Sender, branch: BranchId) {
        if branch.leg == Leg::PROBE {
            self.probes.on_response(branch.key, 503);
        } else {
            self.with_transaction(sender, branch.key, |transaction, sender, _| {
                transaction.on_transport_error(sender, transaction.index_of(branch.leg))
            });
        }
    }

    pub fn on_icmp_error(&mut self, sender: &mut Sender, branch: BranchId) {
        if branch.leg == Leg::PROBE {
            return self.on_transport_error(sender, branch);
        }
        self.with_transaction(sender, branch.key, |transaction, sender, _| {
            transaction.on_icmp_error(sender, transaction.index_of(branch.leg))
        });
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
