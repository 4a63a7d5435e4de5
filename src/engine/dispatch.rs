//! A packet's way in: who sent it, what it is, and which of the redirect server, the proxy and the ENUM server gets it.

use super::proxy::{self, Incoming};
use super::request::Request;
use super::{
    Counter, Engine, Now, Outbox, Packet, Protocol, Shared, Waiter, call_hash, decide, enum_server, redirect,
};
use crate::route::{Call, Peer, Remote, Routing};
use crate::sip::{Address, Fault, Message, Method, StartLine, Status, Uri, UriError, Via};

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
    #[inline(never)]
    pub(super) fn handle_with(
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
