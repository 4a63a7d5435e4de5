//! A request that matches no transaction: the checks of RFC 3261 16.3, its targets, and whether there is room for it.

use super::Proxy;
use super::forward::{RouteEdit, has_second_via};
use super::incoming::Incoming;
use super::plan::{Next, Targets};
use super::send::Sender;
use super::stamp::Stamp;
use super::transaction::{Forwarding, LateDip, NEVER, Retransmit, ServerState, Transaction};
use super::upstream::Upstream;
use super::{in_dialog, preloaded};
use crate::engine::{BranchId, Counter, Leg, Verdict, Waiter, redirect};
use crate::route::{Call, Purpose};
use crate::sip::{DEFAULT_PORT, HeaderKind, Method, Status, Subscriber, Via};

/// New calls may fill this share of the memory. The rest is kept for emergencies and for ending calls.
const NEW_CALL_SHARE_PERCENT: u64 = 80;

type Refusal = (Status, Counter);

impl Proxy {
    pub(super) fn admit(&mut self, sender: &mut Sender, incoming: &Incoming) -> Counter {
        let (request, message) = (incoming.request, incoming.request.message);
        let is_initial = request.received_to_tag.is_none();
        if incoming.method == Method::Options && is_initial && is_ours_to_answer(sender, incoming) {
            let (status, outcome) = redirect::health(sender.routing);
            return request.answer(sender.outbox, status, outcome);
        }
        if is_initial && !incoming.may_call {
            sender.caches.strangers.note(request.packet.source, sender.now.seconds());
            return Counter::UnknownSource;
        }
        if message.has_proxy_require {
            return request.answer_with(sender.outbox, |out| {
                request.begin_answer(out, Status::BAD_EXTENSION);
                out.put("Unsupported: ");
                for (index, tag) in message.values(HeaderKind::ProxyRequire).enumerate() {
                    out.put(if index > 0 { ", " } else { "" }).put_value(tag, message.folded);
                }
                out.put("\r\n");
                Counter::UnsupportedExtension
            });
        }
        // Capacity is checked first, so that refusing a call costs as little as it can.
        let is_emergency = sender.routing.policy.network.is_emergency(incoming.uri);
        let loop_mark = self.find_room(sender, incoming, is_emergency).and_then(|()| {
            let loop_mark = sender.secret.loop_mark(message, incoming.uri_text, incoming.peer);
            check_hops(incoming, loop_mark).map(|()| loop_mark)
        });
        match loop_mark.map(|loop_mark| (self.plan(sender, incoming), loop_mark)) {
            Ok(((Next::Answer(status, outcome, headers), _), _)) => {
                let outcome = request.answer_with(sender.outbox, |out| {
                    request.begin_answer(out, status);
                    out.put(headers);
                    outcome
                });
                if request.is_recorded(sender.routing) {
                    let record = sender.outbox.records.begin(sender.now, request.packet.source);
                    record.described_by(&self.planner.description).end(Some(status.code), outcome);
                }
                outcome
            }
            Ok(((next, routes), loop_mark)) => self.begin(sender, incoming, next, routes, loop_mark),
            Err(refusal) => {
                let call = request.call(incoming.peer, incoming.uri, sender.now);
                request.refuse(sender.routing, &call, refusal, sender.now, sender.outbox)
            }
        }
    }

    /// An ACK for a 2xx is no transaction: it is sent on once, and never answered. `has_invites_branch` if it has
    /// matched an INVITE that was accepted.
    pub(super) fn forward_ack(
        &mut self,
        sender: &mut Sender,
        incoming: &Incoming,
        has_invites_branch: bool,
    ) -> Option<Counter> {
        let (request, message) = (incoming.request, incoming.request.message);
        let Some(to_tag) = request.received_to_tag else { return Some(Counter::StrayAck) };
        if !in_dialog::has_our_token(message, Some(incoming.uri)) {
            if sender.secret.is_our_tag(to_tag, message) {
                return Some(Counter::Ack);
            }
            let is_for_failure =
                !incoming.peer.ignores_record_route || self.orphans.ringing(incoming.key).is_some();
            if is_for_failure && !has_invites_branch && incoming.peer.is_proxied() {
                return self.acknowledge_orphan(sender, incoming);
            }
        }
        let (attempts, routes) = match self.plan(sender, incoming) {
            _ if message.max_forwards == Some(0) => return Some(Counter::StrayAck),
            (Next::Try(targets), routes) => (targets.attempts, routes),
            (Next::Ask(dip, number), _) => {
                sender.outbox.ask(dip, number, Waiter::packet(request.packet));
                return None;
            }
            (Next::Answer(..), _) => return Some(Counter::StrayAck),
        };
        let in_service = attempts.iter().find(|attempt| attempt.is_in_service(sender.now.ticks_ms));
        let Some(attempt) = in_service.or(attempts.first()) else { return Some(Counter::StrayAck) };
        // Our branch must differ from the INVITE's, even if the sender has used one branch for both.
        let key = if has_invites_branch { !incoming.key } else { incoming.key };
        let branch = BranchId { key, leg: Leg::toward(attempt.flow.remote, key, |_| false) };
        if !sender.pass_request(incoming, (attempt, &routes), branch) {
            return Some(Counter::AnswerTooLarge);
        }
        sender.counters.add_proxied(incoming.peer.slot(), Verdict::Served);
        Some(Counter::Forwarded)
    }

    fn plan(&mut self, sender: &Sender, incoming: &Incoming) -> (Next, RouteEdit) {
        let (request, message) = (incoming.request, incoming.request.message);
        if request.received_to_tag.is_some() {
            if let Some((attempt, routes)) = incoming.in_dialog(sender.routing, sender.secret) {
                return (Next::Try(Targets { attempts: vec![attempt], ..Targets::default() }), routes);
            }
            if !(incoming.peer.ignores_record_route && incoming.peer.is_proxied() && incoming.may_call) {
                return (Next::refuse((Status::NO_TRANSACTION, Counter::NoDialog)), RouteEdit::default());
            }
        }
        let call = Call {
            purpose: incoming.purpose(),
            remote: incoming.remote,
            ..request.call(incoming.peer, incoming.uri, sender.now)
        };
        let arrival = request.flow(sender.addresses);
        let routes = match call.purpose {
            Purpose::Dialog => RouteEdit::default(),
            _ => preloaded::kept_routes(sender, message, incoming.peer, &arrival),
        };
        (self.planner.plan(sender, &call, (message, &arrival), request.call_hash), routes)
    }

    fn find_room(&mut self, sender: &Sender, incoming: &Incoming, is_emergency: bool) -> Result<(), Refusal> {
        let budget = sender.routing.policy.proxy.transaction_bytes / self.shard.count as u64;
        let is_new_call = incoming.request.received_to_tag.is_none() && !is_emergency;
        let allowed = if is_new_call { budget / 100 * NEW_CALL_SHARE_PERCENT } else { budget };
        let is_shed =
            is_new_call && self.overload.sheds(incoming.key, incoming.request.obeys_overload_control());
        if is_new_call && sender.routing.is_draining {
            return Err((Status::UNAVAILABLE, Counter::Draining));
        }
        if is_shed || self.table.active_bytes() >= allowed {
            return Err((Status::UNAVAILABLE, Counter::Overloaded));
        }
        if is_new_call
            && incoming.peer.rate_limit.as_ref().is_some_and(|limit| !limit.admits(sender.now.ticks_ms))
        {
            return Err((Status::UNAVAILABLE, Counter::RateLimited));
        }
        sender.counters.add(Counter::ForgottenEarly, self.table.shrink_to(budget));
        Ok(())
    }

    fn begin(
        &mut self,
        sender: &mut Sender,
        incoming: &Incoming,
        next: Next,
        routes: RouteEdit,
        loop_mark: u32,
    ) -> Counter {
        let (request, is_invite) = (incoming.request, incoming.method == Method::Invite);
        let is_initial = request.received_to_tag.is_none();
        if is_invite {
            request.answer(sender.outbox, Status::TRYING, Counter::Forwarded);
        }
        let has_one_way = matches!(&next, Next::Try(targets) if targets.attempts.len() == 1);
        let mut transaction = Box::new(Transaction {
            key: incoming.key,
            loop_mark,
            call_hash: request.call_hash,
            is_invite,
            purpose: incoming.purpose(),
            upstream: Upstream::of(request, sender.addresses),
            upstream_slot: incoming.peer.slot(),
            upstream_filter: incoming.peer.header_filter.clone(),
            original_from: None,
            is_responder_withheld: false,
            state: ServerState::Proceeding,
            last_response: Box::default(),
            retransmit: Retransmit::OFF,
            ends_at: NEVER,
            forwarding: Some(Box::new(Forwarding {
                request: request.packet.bytes.into(),
                routes,
                records_route: is_initial && request.message.may_start_a_dialog(),
                ignores_health: !is_initial && has_one_way,
                branches: Vec::with_capacity(1),
                untried: Vec::new(),
                late_dip: LateDip::No,
                redirects: 0,
                contact: None,
                refusal: None,
                is_cancelled: false,
                cancel_reasons: Box::default(),
                description: if is_initial { self.planner.description[..].into() } else { Box::default() },
            })),
            scheduled_at: NEVER,
            counted_bytes: 0,
            is_counted_as_ended: false,
        });
        transaction.carry_out(sender, next, request.message, None);
        self.table.put(transaction, sender.now.ticks_ms);
        Counter::Forwarded
    }
}

/// Whether an OPTIONS asks about this router rather than about somebody behind it.
fn is_ours_to_answer(sender: &Sender, incoming: &Incoming) -> bool {
    let (own, uri) = (incoming.request.flow(sender.addresses).local, incoming.uri);
    let policy = &sender.routing.policy;
    let is_named = |name: &str| uri.host.eq_ignore_ascii_case(name.as_bytes());
    let is_advertised = policy.advertised.0.iter().any(|public| is_named(&public.host));
    // We cannot know all the names that lead to us, but these users are nobody's.
    let is_ping = || {
        ["ping", "keepalive", "dispatcher", "portway"]
            .iter()
            .any(|user| uri.user.eq_ignore_ascii_case(user.as_bytes()))
    };
    let is_our_host = is_advertised
        || match uri.address(DEFAULT_PORT) {
            Some(named) => named.ip() == own.ip(),
            None => {
                let is_own_name = || {
                    is_named("localhost")
                        || uri
                            .host
                            .split(|&byte| byte == b'.')
                            .next()
                            .is_some_and(|label| label.eq_ignore_ascii_case(policy.host_label.as_bytes()))
                };
                uri.user.is_empty()
                    || is_own_name()
                    || is_ping() && sender.routing.hops.named_by(uri).is_empty()
            }
        };
    let is_ours_to_answer = is_our_host && Subscriber::new(uri.user).dialled().is_none();
    is_ours_to_answer || !incoming.may_call || incoming.request.message.max_forwards == Some(0)
}

pub(super) fn check_hops(incoming: &Incoming, loop_mark: u32) -> Result<(), Refusal> {
    let (message, top) = (incoming.request.message, incoming.request.origin.via);
    if message.max_forwards == Some(0) {
        return Err((Status::TOO_MANY_HOPS, Counter::TooManyHops));
    }
    let has_our_mark = |via: &Via| Stamp::of(via).is_some_and(|stamp| stamp.loop_mark == loop_mark);
    if has_second_via(message, top)
        && message.values(HeaderKind::Via).filter_map(Via::parse).any(|via| has_our_mark(&via))
    {
        return Err((Status::LOOP, Counter::Loop));
    }
    Ok(())
}
