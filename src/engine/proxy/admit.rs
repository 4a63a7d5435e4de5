//! A request that matches no transaction: the checks of RFC 3261 16.3, its targets, and whether there is room for it.

use super::Proxy;
use super::forward::{Copy, RouteEdit, has_second_via};
use super::send::Sender;
use super::targets::{self, Attempt};
use super::tokens::BranchId;
use super::transaction::{Forwarding, NEVER, Retransmit, ServerState, Transaction, Upstream};
use crate::engine::request::Request;
use crate::engine::{Counter, redirect};
use crate::route::{Decision, Dip, Peer};
use crate::sip::{DEFAULT_PORT, HeaderKind, Method, Status, Subscriber, Uri, Via};

/// New calls may fill this share of the memory. The rest is kept for emergencies and for ending calls.
const NEW_CALL_SHARE_PERCENT: u64 = 80;

/// A request that is well formed.
pub struct Incoming<'a> {
    pub request: &'a Request<'a>,
    pub method: Method,
    pub uri: &'a Uri<'a>,
    pub uri_text: &'a [u8],
    pub peer: &'a Peer,
    /// False for a peer that only takes calls from us.
    pub may_call: bool,
    pub key: u64,
}

struct Plan {
    /// In the order tried.
    attempts: Vec<Attempt>,
    routes: RouteEdit,
    is_emergency: bool,
}

type Refusal = (Status, Counter);

impl Proxy {
    pub(super) fn admit(&mut self, sender: &mut Sender, incoming: &Incoming) -> Counter {
        let (request, message) = (incoming.request, incoming.request.message);
        let is_initial = request.received_to_tag.is_none();
        if incoming.method == Method::Options && is_initial && is_for_us(sender, incoming) {
            let (status, outcome) = redirect::health(sender.routing);
            return request.answer(sender.outbox, status, outcome);
        }
        if is_initial && !incoming.may_call {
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
        // Room first, so that refusing a call costs as little as it can.
        let is_emergency = sender.routing.policy.network.is_emergency(incoming.uri);
        let planned = self.find_room(sender, incoming, is_emergency).and_then(|()| {
            let loop_mark = sender.secret.loop_mark(message, incoming.uri_text, incoming.peer);
            check_hops(incoming, loop_mark)?;
            Ok((self.plan(sender, incoming)?, loop_mark))
        });
        match planned {
            Ok((plan, loop_mark)) => self.begin(sender, incoming, plan, loop_mark),
            Err((status, outcome)) => request.answer(sender.outbox, status, outcome),
        }
    }

    /// An ACK for a 2xx is no transaction: it is sent on once, and never answered.
    pub(super) fn forward_ack(&mut self, sender: &mut Sender, incoming: &Incoming) -> Counter {
        let (request, message) = (incoming.request, incoming.request.message);
        let Some(to_tag) = request.received_to_tag else { return Counter::StrayAck };
        let has_our_route = targets::is_routed_through_us(message, Some(incoming.uri));
        if !has_our_route && sender.secret.is_our_tag(to_tag, message) {
            return Counter::Ack;
        }
        let plan = self.plan(sender, incoming).ok().filter(|_| message.max_forwards != Some(0));
        let is_in_service = |attempt: &&Attempt| attempt.is_in_service(sender.now.ticks_ms);
        let Some((plan, attempt)) = plan.as_ref().and_then(|plan| {
            Some((plan, plan.attempts.iter().find(is_in_service).or(plan.attempts.first())?))
        }) else {
            return Counter::StrayAck;
        };
        // Unlike the INVITE's, even where the sender has used one branch for both.
        let branch = BranchId { key: !incoming.key, index: 0, loop_mark: 0 };
        let (copy, secret) = (
            Copy { request: message, uri: &attempt.uri, routes: &plan.routes, flow: &attempt.flow, branch },
            sender.secret,
        );
        match sender.send(&attempt.flow, request.call_hash, None, |out| {
            copy.write(out, &request.origin, None, secret)
        }) {
            Some(_) => Counter::Forwarded,
            None => Counter::AnswerTooLarge,
        }
    }

    fn plan(&mut self, sender: &Sender, incoming: &Incoming) -> Result<Plan, Refusal> {
        let (routing, message) = (sender.routing, incoming.request.message);
        if let Some(to_tag) = incoming.request.received_to_tag {
            if let Some((attempt, routes)) =
                targets::in_dialog(routing, sender.secret, message, incoming.uri_text, incoming.uri, to_tag)
            {
                return Ok(Plan { attempts: vec![attempt], routes, is_emergency: false });
            }
            if !(incoming.peer.ignores_record_route && incoming.peer.is_proxied && incoming.may_call) {
                return Err((Status::NO_TRANSACTION, Counter::NoDialog));
            }
        }
        let call = incoming.request.call(incoming.peer, incoming.uri, sender.now);
        let mut decision = Decision::PENDING;
        decision.make(routing, &call);
        if let Some(dip) = decision.dip.filter(|_| incoming.request.received_to_tag.is_none()) {
            sender.count(dip.into());
        }
        let route =
            decision.route.map_err(redirect::refusal)?.ok_or((Status::NOT_FOUND, Counter::NoRoute))?;
        let mut attempts = Vec::new();
        self.planner.add_route(
            &mut attempts,
            routing,
            route,
            &call,
            &decision,
            incoming.request.call_hash.into(),
        );
        // Its own Route headers are dropped: they could have the next hop relay it anywhere.
        Ok(Plan {
            attempts,
            routes: RouteEdit::default(),
            is_emergency: decision.dip == Some(Dip::Emergency),
        })
    }

    fn find_room(&mut self, sender: &Sender, incoming: &Incoming, is_emergency: bool) -> Result<(), Refusal> {
        let budget = sender.routing.policy.proxy.transaction_bytes / self.shard.count as u64;
        let is_new_call = incoming.request.received_to_tag.is_none() && !is_emergency;
        let allowed = if is_new_call { budget / 100 * NEW_CALL_SHARE_PERCENT } else { budget };
        let is_shed =
            is_new_call && self.overload.sheds(incoming.key, incoming.request.obeys_overload_control());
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

    fn begin(&mut self, sender: &mut Sender, incoming: &Incoming, mut plan: Plan, loop_mark: u32) -> Counter {
        let (request, is_invite) = (incoming.request, incoming.method == Method::Invite);
        let is_initial = request.received_to_tag.is_none();
        if is_invite {
            request.answer(sender.outbox, Status::TRYING, Counter::Forwarded);
        }
        plan.attempts.reverse();
        let mut transaction = Box::new(Transaction {
            key: incoming.key,
            loop_mark,
            call_hash: request.call_hash,
            is_invite,
            upstream: Upstream {
                flow: request.flow(sender.addresses),
                source_port: request.origin.source.port(),
                rport: request.origin.rport,
                obeys_overload_control: request.obeys_overload_control(),
            },
            state: ServerState::Proceeding,
            last_response: Box::default(),
            retransmit: Retransmit::OFF,
            ends_at: NEVER,
            forwarding: Some(Box::new(Forwarding {
                request: request.packet.bytes.into(),
                routes: plan.routes,
                records_route: is_initial && request.message.may_start_a_dialog(),
                ignores_health: plan.is_emergency || !is_initial && plan.attempts.len() == 1,
                branches: Vec::with_capacity(1),
                untried: plan.attempts,
                redirects: 0,
                has_been_refused: false,
                is_cancelled: false,
                cancel_reasons: Box::default(),
            })),
            scheduled_at: NEVER,
            counted_bytes: 0,
            is_counted_as_ended: false,
        });
        transaction.try_next(sender, request.message);
        self.table.put(transaction, sender.now.ticks_ms);
        Counter::Forwarded
    }
}

/// Whether an OPTIONS asks about this router rather than about somebody behind it.
fn is_for_us(sender: &Sender, incoming: &Incoming) -> bool {
    let own = incoming.request.flow(sender.addresses).local.ip();
    let is_for_us = match incoming.uri.address(DEFAULT_PORT) {
        Some(named) => named.ip() == own && Subscriber::new(incoming.uri.user).dialled().is_none(),
        // We do not know our own names.
        None => incoming.uri.user.is_empty(),
    };
    is_for_us || !incoming.may_call || incoming.request.message.max_forwards == Some(0)
}

fn check_hops(incoming: &Incoming, loop_mark: u32) -> Result<(), Refusal> {
    let (message, top) = (incoming.request.message, incoming.request.origin.via);
    if message.max_forwards == Some(0) {
        return Err((Status::TOO_MANY_HOPS, Counter::TooManyHops));
    }
    let has_our_mark =
        |via: &Via| BranchId::parse(via.branch).is_some_and(|branch| branch.loop_mark == loop_mark);
    if has_second_via(message, top)
        && message.values(HeaderKind::Via).filter_map(Via::parse).any(|via| has_our_mark(&via))
    {
        return Err((Status::LOOP, Counter::Loop));
    }
    Ok(())
}
