//! The decision, as the list of its steps. docs/routing.md numbers them in the same way.

use std::sync::Arc;

use super::called_party::{read_callee, read_marks};
use super::dip::dip;
use super::hosting::settle_hosting;
use super::route_choice::{choose_route, route_for};
use super::{
    Call, Callee, CallerVerdict, Decision, Dip, Numbering, Refusal, RemoteDip, Route, RouteBy, Routing,
};
use crate::number::Number;
use crate::sip::{Portability, Subscriber};
use crate::snapshot::{Hit, PatternKind, Query};

/// How far [`Decision::make`] has come.
#[must_use]
#[derive(Clone, Copy, Debug)]
pub enum Progress<'a> {
    Decided,
    /// Nothing is decided. Ask this remote dip about the number, and decide again with its answer in the call.
    Ask(&'a Arc<RemoteDip>, Number),
}

/// Why the steps end before a route is chosen.
enum Stop<'a> {
    Refuse(Refusal),
    Ask(&'a Arc<RemoteDip>, Number),
}

impl From<Refusal> for Stop<'_> {
    fn from(refusal: Refusal) -> Self {
        Self::Refuse(refusal)
    }
}

impl<'a> Decision<'a> {
    #[inline]
    pub fn make(&mut self, routing: &'a Routing, call: &Call<'a>) -> Progress<'a> {
        match self.take_steps(routing, call) {
            Ok(route) => self.route = Ok(route),
            Err(Stop::Refuse(refusal)) => self.route = Err(refusal),
            Err(Stop::Ask(dip, number)) => return Progress::Ask(dip, number),
        }
        Progress::Decided
    }

    /// Step 8, writing the URI, is left to whoever sends the answer.
    #[inline]
    fn take_steps(&mut self, routing: &'a Routing, call: &Call<'a>) -> Result<Option<&'a Route>, Stop<'a>> {
        let (policy, numbering) = (&*routing.policy, routing.numbering.as_ref().ok_or(Refusal::NoTable));
        // 1. Who sent it?
        self.identify_sender(call);
        // 2. Emergency calls are never screened, barred or dipped.
        if policy.network.is_emergency(call.uri) {
            self.dip = Some(Dip::Emergency);
            return Ok(route_for(&policy.routes, RouteBy::Emergency)?);
        }
        // Of step 4, the caller's check comes first, since it holds even for what is not a number.
        screen_caller(&mut self.caller, numbering, call)?;
        // 3. The number.
        let Some(callee) = read_number(&mut self.callee, call) else {
            return Ok(Some(route_without_a_number(routing, call)?));
        };
        // 4. Bar and translate.
        let numbering = numbering?;
        bar_and_translate(callee, numbering, call)?;
        // 5. Dip, once for each call.
        let found =
            dip(callee, policy, numbering, call).map_err(|remote| Stop::Ask(remote, callee.number))?;
        let found = self.dip.insert(found);
        // 6. Is it ours?
        settle_hosting(callee, found, &policy.network, call)?;
        // 7. The route.
        Ok(choose_route(callee, *found, policy, call)?)
    }

    /// The peer's tenant, dial plan and dialect are read where they apply. Its trust also outlasts the call's `Peer`.
    #[inline]
    fn identify_sender(&mut self, call: &Call) {
        self.is_trusted = call.peer.trusted;
    }
}

#[inline]
fn screen_caller(
    verdict: &mut Option<CallerVerdict>,
    numbering: Result<&Numbering, Refusal>,
    call: &Call,
) -> Result<(), Refusal> {
    let Some(check) = call.peer.caller_check.as_ref().filter(|_| call.purpose.rules().checks_caller) else {
        return Ok(());
    };
    let table = &numbering?.table;
    *verdict = Some(
        call.caller().map_or(CallerVerdict::Anonymous, |caller| check.judge(table, &call.query_for(caller))),
    );
    if check.refuses && *verdict == Some(CallerVerdict::Foreign) {
        Err(Refusal::ForeignCaller)
    } else {
        Ok(())
    }
}

/// Fills `slot` in place, since a callee is too large to move cheaply. An untrusted peer's marks are left out.
#[inline]
fn read_number<'s, 'a>(slot: &'s mut Option<Callee<'a>>, call: &Call<'a>) -> Option<&'s mut Callee<'a>> {
    let subscriber = Subscriber::new(call.uri.user);
    let (prefixed_rn, number, is_bare) = read_callee(&subscriber, call.peer)?;
    let callee = slot.insert(Callee::new(number, is_bare));
    if call.peer.trusted {
        read_marks(&subscriber, prefixed_rn, &mut callee.marks);
    }
    Some(callee)
}

/// A proxy passes on what it cannot dip. A redirect would have nothing new to say about it.
fn route_without_a_number<'a>(routing: &'a Routing, call: &Call) -> Result<&'a Route, Refusal> {
    routing
        .policy
        .routes
        .choose(RouteBy::Default)
        .filter(|_| call.peer.is_proxied())
        .ok_or(Refusal::NotANumber)
}

/// Reads the number's row, which happens whether or not the call is dipped.
#[inline]
fn bar_and_translate<'a>(
    callee: &mut Callee<'a>,
    numbering: &'a Numbering,
    call: &Call,
) -> Result<(), Refusal> {
    let caller = if numbering.table.has_caller_rows() { call.caller() } else { None };
    let query = Query { caller, ..call.query_for(callee.number) };
    let is_barred;
    (is_barred, callee.validity) = numbering.table.lookup_into(&query, &mut callee.row);
    callee.is_listed = callee.row.as_ref().is_some_and(|row| row.pattern.kind() != PatternKind::Prefix);
    if is_barred {
        return Err(Refusal::Barred);
    }
    translate(callee, numbering, &query);
    Ok(())
}

/// Replaces the number by its row's `target`, and looks that up once more.
#[inline]
fn translate<'a>(callee: &mut Callee<'a>, numbering: &'a Numbering, query: &Query) {
    let Some(target) = callee.row.as_ref().and_then(|row| Number::from_digits(row.record.target)) else {
        return;
    };
    // With no row of its own, the target keeps whatever routing the translating row came with.
    let has_routing = |Hit { record, .. }: &Hit| {
        [record.rn, record.cic, record.carrier].iter().any(|field| !field.is_empty())
            || record.hosted.is_some()
    };
    let found = numbering.table.lookup(&Query { number: target, ..*query });
    callee.row = found.best.or(callee.row.filter(has_routing));
    callee.validity = callee.validity.and(found.validity);
    callee.number = target;
    // `npdi` and `rn` were about the dialled number. A `cic` names the carrier that was chosen, so it stays.
    callee.marks = Portability {
        cic: callee.marks.cic.take(),
        cic_context: callee.marks.cic_context,
        ..Portability::default()
    };
}
