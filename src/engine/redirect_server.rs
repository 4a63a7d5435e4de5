//! The stateless redirect server: each request gets its answer at once, or after a remote dip.

use super::context::{Context, decide};
use super::redirect::{UNCHANGED, expected, first_named, health, write_rows};
use super::request::Request;
use super::source::Source;
use super::{Counter, Now, Outbox, Packet, Waiter};
use crate::route::{Call, Decision, Remote, Routing};
use crate::sip::{Message, Method, StartLine, Status, Uri, Via};

/// Returns the outcome, or `None` if the request waits for a remote dip.
#[inline(always)]
pub fn handle(
    context: &Context,
    routing: &Routing,
    source: Source,
    (packet, message): (&Packet, &Message),
    now: Now,
    outbox: &mut Outbox,
) -> Option<Counter> {
    let StartLine::Request { method, uri, .. } = message.start else { return Some(Counter::StrayResponse) };
    let via = Via::parse(message.via_row);
    let mut uri = Uri::parse(uri);
    if let Ok(uri) = &mut uri {
        source.peer.strip_prefix(uri, &routing.policy.network);
    }
    let Some(via) = &via else { return Some(Counter::NoReturnAddress) };
    let request = Request::new(message, via, packet, source.peer, &context.secret);
    let uri = match request.accept(&uri, outbox) {
        Ok(uri) => uri,
        Err(outcome) => return Some(outcome),
    };
    if method == Method::Options {
        let (status, outcome) = health(routing);
        return Some(request.answer(outbox, status, outcome));
    }
    let call = Call { remote: source.remote, ..request.call(source.peer, uri, now) };
    if exceeds_rate_limit(routing, &call, now) {
        return Some(request.refuse(
            routing,
            &call,
            (Status::UNAVAILABLE, Counter::RateLimited),
            now,
            outbox,
        ));
    }
    let answered = decide(routing, &context.caches, &context.counters, &call, |call, decision| {
        context.counters.note(decision);
        context.counters.note_rules(decision, &routing.policy.rules);
        answer(&request, routing, call, decision, now, outbox)
    });
    answered.map_err(|(dip, number)| outbox.ask(dip, number, Waiter::packet(packet))).ok()
}

/// It is checked before any remote dip, which may cost money, and not again when the dip's answer comes.
#[inline(always)]
fn exceeds_rate_limit(routing: &Routing, call: &Call, now: Now) -> bool {
    call.peer.rate_limit.as_ref().is_some_and(|limit| {
        matches!(call.remote, Remote::Unasked)
            && !routing.policy.network.is_emergency(call.uri)
            && !limit.admits(now.ticks_ms)
    })
}

#[inline(always)]
fn answer(
    request: &Request,
    routing: &Routing,
    call: &Call,
    decision: &Decision,
    now: Now,
    outbox: &mut Outbox,
) -> Counter {
    let mut answer = expected(routing, call, decision);
    let outcome = request.answer_with(outbox, |out| {
        request.begin_answer(out, answer.status);
        if answer.outcome != Counter::Redirected {
            out.put(decision.reason_row());
        } else if !write_rows(out, routing, call, decision) {
            answer = UNCHANGED;
            out.rewind(0);
            request.begin_answer(out, answer.status);
        }
        answer.outcome
    });
    if request.is_recorded(routing) {
        outbox
            .records
            .begin(now, request.packet.source)
            .describe(routing, Some(request.message), call, Some(decision))
            .next_hop(first_named(routing, decision, outcome), None)
            .end(Some(answer.status.code), outcome);
    }
    outcome
}
