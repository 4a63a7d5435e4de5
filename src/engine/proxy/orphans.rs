//! Messages of a transaction that another process began: this router before a restart, or the one whose address it
//! took over. They are passed on as a stateless proxy would (RFC 3261 16.7, 16.10 and 16.11).

use std::net::SocketAddr;

use super::admit::check_hops;
use super::forward::{self, RouteEdit};
use super::incoming::Incoming;
use super::plan::Next;
use super::privacy::Withheld;
use super::send::Sender;
use super::stamp::Stamp;
use super::targets::{Attempt, MAX_ATTEMPTS};
use super::transaction::OnRelease;
use super::{Proxy, preloaded};
use crate::engine::{BranchId, Counter, Leg, Packet, Waiter};
use crate::route::{Call, Flow, Peer, Purpose, Routing};
use crate::sip::{Address, HeaderKind, Message, Status, Subscriber, Via};

/// Where the INVITE may have gone.
type Places = (Vec<(Leg, Attempt)>, RouteEdit);

impl Proxy {
    /// `ours` is the response's top Via, and `peer` the one that it comes from.
    pub(super) fn relay_orphan(
        &mut self,
        sender: &mut Sender,
        (packet, response, code): (&Packet, &Message, u16),
        (ours, branch): (&Via, BranchId),
        (peer, call_hash): (&Peer, u32),
    ) -> Option<Counter> {
        let (routing, theirs) = (sender.routing, forward::second_via(response, ours)?);
        let is_for_cancel = response.cseq_method() == b"CANCEL";
        let method = if is_for_cancel { b"INVITE" } else { response.cseq_method() };
        if sender.secret.transaction_key(response, &theirs, method) != branch.key {
            return None;
        }
        let its_hops = || {
            let is_its = |id| routing.policy.peers.get(id).is_some_and(|other| std::ptr::eq(other, peer));
            routing.hops.iter().filter(move |hop| is_its(hop.peer)).map(|hop| hop.flow)
        };
        let local = sender.addresses.known_as(packet.local)?;
        let hosts = [packet.source.ip()].into_iter().chain(its_hops().map(|hop| hop.remote.ip()));
        let mut back =
            Stamp::of(ours)?.way_back(sender.keys(), (branch, &theirs), hosts, Some(local.ip()))?;
        let filter = caller_at(routing, back.remote)?.header_filter.as_deref();
        sender.is_from_outside |= routing.peer_at(packet.source).is_some_and(Peer::is_outside_trust_domain);

        if method == b"INVITE" {
            let orphan = self.orphans.entry(branch.key, sender.now.ticks_ms);
            back =
                orphan.cancelled_over().filter(|from| from.remote.ip() == back.remote.ip()).unwrap_or(back);
            if is_for_cancel && !orphan.settles_cancel(branch.leg, code) {
                return Some(Counter::Absorbed);
            }
            if !is_for_cancel && code / 100 != 2 {
                let (transport, remote) = (packet.local.transport, packet.source);
                let hop = its_hops().find(|hop| Leg::toward(hop.remote, branch.key, |_| false) == branch.leg);
                let source = Flow { transport, remote, listening_port: remote.port(), local };
                orphan.ringing = Some((branch.leg, hop.map_or(source, |hop| Flow { transport, ..hop })));
            }
        }
        if code == 100 {
            return Some(Counter::Absorbed);
        }
        // A 503 would tell the caller that we are out of service ourselves.
        let mut response = response.clone();
        if code == 503 {
            response.start_line = b"SIP/2.0 500 Server Internal Error";
        }
        sender.count(Counter::Stateless);
        let sent = sender.pass_response((&back, filter, false), call_hash, (&response, None), ours);
        Some(sent.map_or(Counter::AnswerTooLarge, |_| Counter::Relayed))
    }

    /// The hop that is ringing is not known, so each that could be gets the CANCEL, and those that are not answer 481.
    pub(super) fn cancel_orphan(&mut self, sender: &mut Sender, incoming: &Incoming) -> Option<Counter> {
        let (places, routes) = self.places_of(sender, incoming)?;
        if places.is_empty() {
            return Some(incoming.request.answer(sender.outbox, Status::NO_TRANSACTION, Counter::NoDialog));
        }
        let now = sender.now.ticks_ms;
        let is_any_in_service = places.iter().any(|(_, attempt)| attempt.is_in_service(now));
        let awaited = places.iter().filter(|(_, attempt)| attempt.is_in_service(now) || !is_any_in_service);
        let (from, awaited) =
            (incoming.request.flow(sender.addresses), awaited.map(|(leg, _)| *leg).collect());
        self.orphans.entry(incoming.key, now).note_cancel(from, awaited);
        send_to_each(sender, incoming, (places, routes));
        Some(Counter::Cancel)
    }

    /// The ACK for a failure that was relayed, and not acknowledged by us.
    pub(super) fn acknowledge_orphan(&mut self, sender: &mut Sender, incoming: &Incoming) -> Option<Counter> {
        // It has its INVITE's Request-URI, where the ACK for a 2xx has the callee's Contact.
        let is_as_dialled = Subscriber::new(incoming.uri.user).dialled().is_some()
            || Address::parse(incoming.request.message.to).is_some_and(|to| to.uri == incoming.uri_text);
        let ringing = self.orphans.ringing(incoming.key);
        if ringing.is_none() && !is_as_dialled {
            return Some(Counter::StrayAck);
        }
        let (mut places, routes) = self.places_of(sender, incoming)?;
        if let Some((ringing, _)) = ringing {
            places.retain(|(leg, _)| *leg == ringing);
        }
        let outcome = if places.is_empty() { Counter::StrayAck } else { Counter::Ack };
        send_to_each(sender, incoming, (places, routes));
        Some(outcome)
    }

    /// `None` if the request now waits for a remote dip.
    fn places_of(&mut self, sender: &mut Sender, incoming: &Incoming) -> Option<Places> {
        let (request, message) = (incoming.request, incoming.request.message);
        let (mut attempts, mut routes) = (Vec::new(), RouteEdit::default());
        let loop_mark = sender.secret.loop_mark(message, incoming.uri_text, incoming.peer);
        if check_hops(incoming, loop_mark).is_err() {
            return Some((Vec::new(), routes));
        }
        if let Some((attempt, kept)) = incoming.in_dialog(sender.routing, sender.secret) {
            (attempts, routes) = (vec![attempt], kept);
        } else if incoming.may_call {
            let arrival = request.flow(sender.addresses);
            routes = preloaded::kept_routes(sender, message, incoming.peer, &arrival);
            for purpose in [Purpose::Cancel, Purpose::Release] {
                let call = request.call(incoming.peer, incoming.uri, sender.now);
                let call = Call { purpose, remote: incoming.remote, ..call };
                match self.planner.foresee(sender, &call, (message, &arrival), request.call_hash) {
                    Next::Try(mut targets) => {
                        targets.attempts.retain(|new| !attempts.iter().any(|old| new.is_same_as(old)));
                        attempts.extend(targets.attempts);
                        if !matches!(targets.on_release, OnRelease::Dip) {
                            break;
                        }
                    }
                    Next::Ask(dip, number) => {
                        sender.outbox.ask(dip, number, Waiter::packet(request.packet));
                        return None;
                    }
                    Next::Answer(..) => break,
                }
            }
        }
        // Hops that are out of service were tried last, if at all.
        if attempts.len() > MAX_ATTEMPTS {
            attempts.sort_by_key(|attempt| !attempt.is_in_service(sender.now.ticks_ms));
        }
        let mut places: Vec<(Leg, Attempt)> = Vec::new();
        for attempt in attempts.into_iter().take(MAX_ATTEMPTS) {
            let is_taken = |leg| places.iter().any(|(taken, _)| *taken == leg);
            places.push((Leg::toward(attempt.flow.remote, incoming.key, is_taken), attempt));
        }
        if let Some((leg, flow)) = self.orphans.ringing(incoming.key) {
            let place = places.iter().position(|(other, _)| *other == leg).map(|at| places.remove(at).1);
            let attempt = match place {
                // A large INVITE may have gone over TCP.
                Some(attempt) => {
                    Attempt { flow: Flow { transport: flow.transport, ..attempt.flow }, ..attempt }
                }
                // A port, a reload or a redirect has put the call where the routes no longer lead.
                None => {
                    let uri = incoming.uri.without_headers(incoming.uri_text).into();
                    let withheld = places.first().map_or(Withheld::Nobody, |(_, other)| other.withheld);
                    Attempt { withheld, ..Attempt::over(flow, sender.routing.peer_at(flow.remote), uri) }
                }
            };
            places.insert(0, (leg, attempt));
        }
        // If it were copied again on each turn of a spiral, one message could become millions (RFC 5393).
        if has_been_here(sender, message) {
            places.truncate(1);
        }
        Some((places, routes))
    }
}

fn has_been_here(sender: &Sender, request: &Message) -> bool {
    let vias = || request.values(HeaderKind::Via).filter_map(Via::parse);
    vias().zip(vias().skip(1)).any(|(ours, theirs)| {
        BranchId::parse(ours.branch)
            .is_some_and(|branch| branch.key == sender.secret.transaction_key(request, &theirs, b"INVITE"))
    })
}

/// Without `rport`, a Via does not tell the port that a `from` may name.
fn caller_at(routing: &Routing, address: SocketAddr) -> Option<&Peer> {
    let peers = &routing.policy.peers;
    let on_its_host = || peers.get(peers.networks().find(|(network, _)| network.contains(&address.ip()))?.1);
    routing.sender(address).or_else(|| routing.next_hop_at(address)).or_else(on_its_host)
}

fn send_to_each(sender: &mut Sender, incoming: &Incoming, (places, routes): Places) {
    sender.counters.add(Counter::Stateless, u64::from(!places.is_empty()));
    for (leg, attempt) in places {
        sender.pass_request(incoming, (&attempt, &routes), BranchId { key: incoming.key, leg });
    }
}
