//! A decision as a redirect: the status, and the Contacts in order of preference.

use std::net::SocketAddr;

use super::Counter;
use crate::route::{Call, Decision, Dip, Peer, Refusal, Routing, RuleStatus, Target};
use crate::sip::{DEFAULT_PORT, Out, Status};
use crate::snapshot::FOREVER;

/// What a redirect server says to a call.
#[derive(Clone, Copy, Debug)]
pub struct Redirect {
    pub status: Status,
    pub outcome: Counter,
}

/// Writes the Contact header, any Expires and the headers of the asker's dialect, or nothing if the call is refused.
pub fn write_headers(out: &mut Out, routing: &Routing, call: &Call, decision: &Decision) -> Redirect {
    let (expected, start) = (expected(routing, call, decision), out.position());
    if expected.outcome != Counter::Redirected || write_rows(out, routing, call, decision) {
        return expected;
    }
    out.rewind(start);
    UNCHANGED
}

/// False if there is no Contact that differs from the Request-URI.
#[inline(always)]
pub(super) fn write_rows(out: &mut Out, routing: &Routing, call: &Call, decision: &Decision) -> bool {
    let has_contacts = write_contacts(out.put("Contact: "), routing, call, decision);
    out.put("\r\n");
    let redirect = &routing.policy.redirect;
    // A port inside its window may yet be undone. A donor that answers 301 must still correct those who have learned from it.
    let is_lasting =
        || may_be_kept(decision) && (redirect.is_permanent || decision.dip != Some(Dip::PortedOn));
    if let Some((most, callee)) =
        redirect.expires_seconds.zip(decision.callee.as_ref()).filter(|_| is_lasting())
    {
        out.put("Expires: ").put_decimal(callee.seconds_to_keep(most, call.now)).put("\r\n");
    }
    if decision.withholds_caller() {
        out.put("Privacy: id\r\n");
    }
    if let Some(dialect) = call.peer.dialect.as_ref().filter(|dialect| !dialect.headers.is_empty()) {
        dialect.write_headers(out, call.uri, decision, call.peer.plan);
    }
    has_contacts
}

/// Whether a client may cache the redirect. It may not if a remote dip has failed, or if another
/// caller would get another answer.
#[inline(always)]
fn may_be_kept(decision: &Decision) -> bool {
    decision
        .callee
        .as_ref()
        .is_some_and(|callee| callee.validity.is_for_any_caller && callee.failed_dip.is_none())
}

#[inline(always)]
fn is_permanent(decision: &Decision) -> bool {
    may_be_kept(decision) && decision.callee.as_ref().is_some_and(|callee| callee.validity.until == FOREVER)
}

/// The peer that a redirect's first Contact names.
pub(super) fn first_named<'a>(
    routing: &'a Routing,
    decision: &Decision,
    outcome: Counter,
) -> Option<&'a Peer> {
    let mut first = None;
    if outcome == Counter::Redirected {
        routing.each_target(decision.via(), |peer, _, _| first = first.or(Some(peer)));
    }
    first
}

/// A Contact that equals the Request-URI would send the client round in a circle (RFC 3261 8.3).
pub(super) const UNCHANGED: Redirect = Redirect { status: Status::NOT_FOUND, outcome: Counter::Unchanged };

pub fn refusal(reason: Refusal) -> (Status, Counter) {
    let status = match reason {
        Refusal::NoTable | Refusal::DipFailed => Status::UNAVAILABLE,
        Refusal::Barred | Refusal::ForeignCaller => Status::FORBIDDEN,
        Refusal::ByRule(RuleStatus { is_network_blocked: true, .. }) => Status::NETWORK_BLOCKED,
        Refusal::Released(code) | Refusal::ByRoute(code) | Refusal::ByRule(RuleStatus { code, .. }) => {
            Status::failure(code)
        }
        _ => Status::NOT_FOUND,
    };
    (status, reason.into())
}

/// The answer to OPTIONS. It fails when a call would, so that a router with no table gets no traffic.
pub(super) fn health(routing: &Routing) -> (Status, Counter) {
    match routing.numbering {
        None => refusal(Refusal::NoTable),
        Some(_) if routing.is_draining => (Status::UNAVAILABLE, Counter::Draining),
        Some(_) if routing.is_lagging => (Status::UNAVAILABLE, Counter::Lagging),
        Some(_) => (Status::OK, Counter::Options),
    }
}

/// The answer, unless the Contacts turn out to change nothing.
#[inline(always)]
pub fn expected(routing: &Routing, call: &Call, decision: &Decision) -> Redirect {
    let refuses_not_ported = || call.peer.dialect.as_ref().is_some_and(|dialect| dialect.refuses_not_ported);
    let has_no_news = || {
        decision.callee.as_ref().is_some_and(|callee| {
            callee.marks.rn.is_none() && callee.marks.cic.is_none() && callee.number == callee.dialled
        })
    };
    let (status, outcome) = match decision.route {
        Err(reason) => refusal(reason),
        // This peer reads a 404 as "not ported", which a failed dip has not shown.
        Ok(_) if refuses_not_ported() && decision.dip == Some(Dip::Failed) => refusal(Refusal::DipFailed),
        Ok(_) if refuses_not_ported() && has_no_news() => (Status::NOT_FOUND, Counter::RefusedNotPorted),
        Ok(_) if routing.policy.redirect.is_permanent && is_permanent(decision) => {
            (Status::MOVED_PERMANENTLY, Counter::Redirected)
        }
        Ok(_) => (Status::MOVED_TEMPORARILY, Counter::Redirected),
    };
    Redirect { status, outcome }
}

/// False if there is no Contact that differs from the Request-URI.
#[inline(always)]
fn write_contacts(out: &mut Out, routing: &Routing, call: &Call, decision: &Decision) -> bool {
    let start = out.position();
    match decision.route {
        Ok(Some(_)) => {
            let via = decision.via();
            routing.each_target(
                via,
                #[inline(always)]
                |hop, target, rank| {
                    let rank = (via.len() > 1 || hop.to.len() > 1).then_some(rank);
                    write_contact(out, start, call, decision, (hop, Some(target), rank));
                },
            );
        }
        _ if !routing.policy.advertised.is_empty() => write_advertised_contact(out, routing, call, decision),
        _ => write_contact(out, start, call, decision, (call.peer, None, None)),
    }
    out.position() > start
}

/// With no route the Request-URI's host stays, unless it is an address of ours that others know by another.
#[inline(never)]
fn write_advertised_contact(out: &mut Out, routing: &Routing, call: &Call, decision: &Decision) {
    let (advertised, mut buffer, mut uri) = (&routing.policy.advertised, [0; 300], *call.uri);
    let mut public = Out::new(&mut buffer);
    let is_ours =
        |named: &SocketAddr| advertised.of(*named).is_some_and(|entry| entry.bound.ip() == named.ip());
    if let Some(own) = uri.address(DEFAULT_PORT).filter(is_ours) {
        uri.host_port = advertised.write(&mut public, own).written();
    }
    write_contact(out, out.position(), &Call { uri: &uri, ..*call }, decision, (call.peer, None, None));
}

/// `start` is where the list began. Only one of several Contacts has a `rank`.
#[inline(always)]
fn write_contact(
    out: &mut Out,
    start: usize,
    call: &Call,
    decision: &Decision,
    (hop, target, rank): (&Peer, Option<&Target>, Option<usize>),
) {
    let (before, dialect_peer) = (out.position(), hop.dialect_peer_for(call.peer));
    if before == start {
        out.put("<")
    } else {
        out.put(", <")
    };
    let uri_starts = out.position();
    let is_unchanged = dialect_peer.dialect().write_uri(out, call.uri, decision, target, dialect_peer.plan);
    // The client is to put it in the request that it makes from this URI (RFC 3261 19.1.5). A `tel:` URI has no headers.
    if decision.withholds_caller() && out.written().get(uri_starts) == Some(&b's') {
        out.put("?Privacy=id");
    }
    match rank {
        // After a failed dip the call must go on, and a 404 would end it.
        _ if is_unchanged && !call.peer.redirect_unchanged && decision.dip != Some(Dip::Failed) => {
            out.rewind(before)
        }
        None => drop(out.put(">")),
        Some(0) => drop(out.put(">;q=1.0")),
        Some(rank) => drop(out.put(">;q=0.").put_decimal(10 - rank.min(9))),
    }
}
