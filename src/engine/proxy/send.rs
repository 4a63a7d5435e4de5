//! Puts a transaction's messages in the outbox.

use super::forward::{self, RequestCopy, RouteEdit};
use super::header_edits::Screen;
use super::incoming::Incoming;
use super::privacy::Withheld;
use super::record_route::Dialog;
use super::stamp::Stamp;
use super::targets::Attempt;
use super::transaction::{Branch, Transaction};
use super::upstream::Upstream;
use crate::engine::BranchId;
use crate::engine::{Addresses, Caches, Counter, Counters, Envelope, Now, Outbox, Secret};
use crate::route::{Flow, HeaderFilter, Routing, Transport};
use crate::sip::{self, Address, Feedback, Message, Origin, Out, Status, Via};

/// A larger request must not risk fragmentation (RFC 3261 18.1.1).
const MAX_UDP_REQUEST_BYTES: usize = 1300;

/// Everything that sending needs, for the length of one event.
pub struct Sender<'a> {
    pub routing: &'a Routing,
    pub secret: &'a Secret,
    pub addresses: &'a Addresses,
    pub counters: &'a Counters,
    pub caches: &'a Caches,
    pub outbox: &'a mut Outbox,
    pub now: Now,
    /// When the packet that caused the event arrived; 0 for a timer.
    pub arrived_ns: u64,
    /// What clients that obey RFC 7339 are told to shed.
    pub loss_percent: u8,
    /// The event is a response from a peer outside the trust domain.
    pub is_from_outside: bool,
}

impl Sender<'_> {
    pub fn count(&self, counter: Counter) {
        self.counters.add(counter, 1);
    }

    /// What a [`Stamp`] is made and read with.
    pub fn keys(&self) -> (&Secret, &Addresses) {
        (self.secret, self.addresses)
    }

    /// Returns the message's bytes, or `None` if it is too large, or no listener can send it.
    #[inline]
    pub fn send(
        &mut self,
        flow: &Flow,
        call_hash: u32,
        branch: Option<BranchId>,
        write: impl FnOnce(&mut Out),
    ) -> Option<&[u8]> {
        let envelope = Envelope {
            destination: flow.remote,
            listening_port: flow.listening_port,
            local: self.addresses.local_for(flow)?,
            arrived_ns: self.arrived_ns,
            call_hash,
            branch,
            has_udp_fallback: false,
        };
        self.outbox.push(envelope, write)
    }

    pub fn feedback(&self, obeys_overload_control: bool) -> Feedback {
        match obeys_overload_control {
            true => Feedback::Shed { percent: self.loss_percent, sequence_ms: self.now.unix_ns / 1_000_000 },
            false => Feedback::Keep,
        }
    }

    /// Sends a branch's request for the first time, and returns the flow that it took.
    pub fn first_copy(&mut self, transaction: &Transaction, request: &Message, index: usize) -> Option<Flow> {
        let attempt = &transaction.forwarding.as_ref()?.branches.get(index)?.attempt;
        let Attempt { flow, hop, may_move_to_tcp, .. } = attempt;
        let length = self.copy_over(transaction, request, index, flow)?;
        if let Some(screen) = transaction.screen(request, attempt) {
            self.counters.add(Counter::HeaderRemoved, screen.count_dropped(request));
        }
        let may_move =
            *may_move_to_tcp && hop.as_ref().is_none_or(|hop| hop.health.may_take_tcp(self.now.ticks_ms));
        if flow.transport.is_stream() || length <= MAX_UDP_REQUEST_BYTES || !may_move {
            self.hold_back_if_congested(attempt);
            return Some(*flow);
        }
        self.outbox.take_back();
        let over_tcp = Flow { transport: Transport::Tcp, ..*flow };
        self.copy_over(transaction, request, index, &over_tcp)?;
        self.outbox.give_last_a_udp_fallback();
        Some(over_tcp)
    }

    pub fn retransmit_request(&mut self, transaction: &Transaction, index: usize) {
        let Some(forwarding) = &transaction.forwarding else { return };
        let attempt = &forwarding.branches[index].attempt;
        if self.copy_over(transaction, &Message::of(&forwarding.request), index, &attempt.flow).is_some() {
            self.hold_back_if_congested(attempt);
        }
    }

    /// Takes back the request that was just written, if its hop is silent and others need the room in the send
    /// buffer. Its timers run as if it had been lost.
    #[inline]
    fn hold_back_if_congested(&mut self, Attempt { flow, hop, .. }: &Attempt) {
        if self.outbox.is_congested
            && !flow.transport.is_stream()
            && hop.as_ref().is_some_and(|hop| !hop.health.admits_under_congestion())
        {
            self.outbox.take_back();
            self.count(Counter::HeldBack);
        }
    }

    /// Returns the copy's length.
    fn copy_over(
        &mut self,
        transaction: &Transaction,
        request: &Message,
        index: usize,
        flow: &Flow,
    ) -> Option<usize> {
        let forwarding = transaction.forwarding.as_ref()?;
        let Branch { attempt, leg, .. } = forwarding.branches.get(index)?;
        let branch = BranchId { key: transaction.key, leg: *leg };
        let via = Via::parse(request.via_row)?;
        // A move to TCP for size alone is not recorded: later requests are small again (RFC 5658 6.2).
        let withholds_caller = transaction.original_from.is_some();
        let dialog = forwarding.records_route.then_some(Dialog {
            caller: transaction.upstream.flow,
            callee: attempt.flow,
            withholds_caller,
        });
        let (screen, secret) = (transaction.screen(request, attempt), self.secret);
        let (routes, advertised) = (&forwarding.routes, &self.routing.policy.advertised);
        let copy = RequestCopy {
            request,
            uri: &attempt.uri,
            routes,
            flow,
            branch,
            stamp: Stamp::new(self.keys(), (branch, transaction.loop_mark), &transaction.upstream, flow),
            advertised,
            screen: screen.as_ref(),
            withholds_caller,
        };
        let write =
            |out: &mut Out| copy.write(out, &origin(&transaction.upstream, &via), dialog.as_ref(), secret);
        self.send(flow, transaction.call_hash, Some(branch), write).map(<[u8]>::len)
    }

    pub fn ack(&mut self, transaction: &Transaction, index: usize, to: &[u8]) {
        self.companion(transaction, index, |copy, out, _| copy.write_ack(out, to));
    }

    pub fn cancel(&mut self, transaction: &Transaction, index: usize) {
        self.companion(transaction, index, |copy, out, reasons| copy.write_cancel(out, reasons));
    }

    fn companion(
        &mut self,
        transaction: &Transaction,
        index: usize,
        write: impl FnOnce(&RequestCopy, &mut Out, &[u8]),
    ) {
        let Some(forwarding) = &transaction.forwarding else { return };
        let (branch, request) = (&forwarding.branches[index], Message::of(&forwarding.request));
        let transport = if branch.has_moved_to_tcp { Transport::Tcp } else { branch.attempt.flow.transport };
        let flow = Flow { transport, ..branch.attempt.flow };
        let id = BranchId { key: transaction.key, leg: branch.leg };
        let copy = RequestCopy {
            request: &request,
            uri: &branch.attempt.uri,
            routes: &forwarding.routes,
            flow: &flow,
            branch: id,
            stamp: Stamp::new(self.keys(), (id, transaction.loop_mark), &transaction.upstream, &flow),
            advertised: &self.routing.policy.advertised,
            screen: None,
            withholds_caller: transaction.original_from.is_some(),
        };
        self.send(&flow, transaction.call_hash, None, |out| write(&copy, out, &forwarding.cancel_reasons));
    }

    /// Sends a response upstream without our Via.
    pub fn forward_response(
        &mut self,
        transaction: &Transaction,
        response: &Message,
        ours: &Via,
    ) -> Option<&[u8]> {
        let Upstream { flow, obeys_overload_control, .. } = &transaction.upstream;
        // Its P-Asserted-Identity is then removed, as an outsider's is.
        self.is_from_outside |= transaction.is_responder_withheld;
        let to = (flow, transaction.upstream_filter.as_deref(), *obeys_overload_control);
        self.pass_response(to, transaction.call_hash, (response, transaction.original_from.as_deref()), ours)
    }

    /// To a peer with this flow and this filter.
    #[inline]
    pub fn pass_response(
        &mut self,
        (flow, filter, obeys_overload_control): (&Flow, Option<&HeaderFilter>, bool),
        call_hash: u32,
        (response, original_from): (&Message, Option<&[u8]>),
        ours: &Via,
    ) -> Option<&[u8]> {
        let feedback = self.feedback(obeys_overload_control);
        let screen = Screen::for_response(response, filter, self.is_from_outside, original_from);
        if let Some(screen) = &screen {
            self.counters.add(Counter::HeaderRemoved, screen.count_dropped(response));
        }
        self.send(flow, call_hash, None, |out| {
            forward::write_response(out, response, ours, feedback, screen.as_ref())
        })
    }

    /// Sends a request on once, and keeps nothing of it. False if it is too large.
    pub fn pass_request(
        &mut self,
        incoming: &Incoming,
        (attempt, routes): (&Attempt, &RouteEdit),
        branch: BranchId,
    ) -> bool {
        let (request, message, secret) = (incoming.request, incoming.request.message, self.secret);
        let screen = attempt.screen(message, incoming.peer.is_outside_trust_domain());
        let loop_mark = secret.loop_mark(message, incoming.uri_text, incoming.peer);
        let upstream = Upstream::of(request, self.addresses);
        let copy = RequestCopy {
            request: message,
            uri: &attempt.uri,
            routes,
            flow: &attempt.flow,
            branch,
            stamp: Stamp::new(self.keys(), (branch, loop_mark), &upstream, &attempt.flow),
            advertised: &self.routing.policy.advertised,
            screen: screen.as_ref(),
            withholds_caller: attempt.withheld == Withheld::Sender,
        };
        self.send(&attempt.flow, request.call_hash, None, |out| {
            copy.write(out, &request.origin, None, secret)
        })
        .is_some()
    }

    /// [`Self::forward_response`], with a copy for retransmissions.
    pub fn relay(&mut self, transaction: &Transaction, response: &Message, ours: &Via) -> Box<[u8]> {
        let kept = self.forward_response(transaction, response, ours);
        keep(transaction, kept)
    }

    /// Sends a response of our own upstream, and returns a copy for retransmissions.
    pub fn answer(
        &mut self,
        transaction: &Transaction,
        request: &Message,
        status: Status,
        headers: &[u8],
    ) -> Box<[u8]> {
        let Some(via) = Via::parse(request.via_row) else { return Box::default() };
        let feedback = self.feedback(transaction.upstream.obeys_overload_control);
        let to_tag = Address::parse(request.to)
            .is_some_and(|to| to.tag().is_none())
            .then(|| self.secret.tag_for(request));
        let kept = self.send(&transaction.upstream.flow, transaction.call_hash, None, |out| {
            sip::begin_response(out, status, request, &origin(&transaction.upstream, &via), to_tag, feedback);
            sip::end_response(out.put(headers));
        });
        keep(transaction, kept)
    }

    /// Ends the call's record, if it has one, with the branch that gave the answer or was the last tried.
    #[inline]
    pub fn record(&mut self, transaction: &Transaction, index: Option<usize>, code: u16, outcome: Counter) {
        let Some(forwarding) = transaction.forwarding.as_ref().filter(|kept| !kept.description.is_empty())
        else {
            return;
        };
        let address =
            index.and_then(|index| forwarding.branches.get(index)).map(|branch| branch.attempt.flow.remote);
        self.outbox
            .records
            .begin(self.now, transaction.upstream.source())
            .described_by(&forwarding.description)
            .next_hop(address.and_then(|address| self.routing.peer_at(address)), address)
            .end(Some(code), outcome);
    }

    pub fn retransmit_response(&mut self, transaction: &Transaction) {
        if !transaction.last_response.is_empty() {
            self.send(&transaction.upstream.flow, transaction.call_hash, None, |out| {
                out.put(&transaction.last_response);
            });
        }
    }
}

/// Nothing is retransmitted over TCP or TLS, so no copy is kept.
fn keep(transaction: &Transaction, sent: Option<&[u8]>) -> Box<[u8]> {
    sent.filter(|_| !transaction.upstream.flow.transport.is_stream()).unwrap_or_default().into()
}

fn origin<'a>(upstream: &Upstream, via: &'a Via<'a>) -> Origin<'a> {
    Origin { via, source: upstream.source(), rport: upstream.rport }
}
