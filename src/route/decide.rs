//! The decision, as the list of its steps. docs/routing.md numbers them in the same way.

use std::sync::Arc;

use super::called_party::read_called_party;
use super::dip::dip;
use super::hosting::settle_hosting;
use super::route_choice::{choose_route, route_for};
use super::translation::bar_and_translate;
use super::{
    Call, Callee, CallerVerdict, Decision, Dip, Network, Numbering, Refusal, RemoteDip, Route, RouteBy,
    Routing, RuleAction, RuleVerdict, Screener, Screening,
};
use crate::number::Number;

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
            Ok(Some(route @ &Route { refusal: Some(code), .. })) => {
                (self.route, self.refused_by) = (Err(Refusal::ByRoute(code)), Some(route))
            }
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
        screen_caller(&mut self.caller, &policy.network, numbering, call)?;
        // 3. The number.
        let mut callee = read_number(&mut self.callee, call);
        // 4. Screen, bar and translate.
        if !policy.rules.is_empty() && call.purpose.effects().tries_rules {
            apply_rules(self.screening.insert(Screening::default()), callee.as_deref_mut(), routing, call)?;
        }
        let Some(callee) = callee else { return Ok(Some(route_without_a_number(routing, call)?)) };
        let numbering = numbering?;
        bar_and_translate(callee, policy.network.rows_in(numbering), call)?;
        // 5. Dip, once for each call.
        let found =
            dip(callee, policy, numbering, call).map_err(|remote| Stop::Ask(remote, callee.number))?;
        let found = self.dip.insert(found);
        // 6. Is it ours?
        settle_hosting(callee, found, policy, numbering, call)
            .map_err(|remote| Stop::Ask(remote, callee.number))??;
        // 7. The route.
        let route = choose_route(callee, *found, (policy, numbering), call, &mut self.listing);
        if let Some(listing) = &self.listing {
            callee.validity = callee.validity.and(listing.validity);
        }
        Ok(route?)
    }

    /// The peer's tenant, dial plan and dialect are read where they apply. Its trust also outlasts the call's `Peer`.
    #[inline]
    fn identify_sender(&mut self, call: &Call<'a>) {
        (self.is_trusted, self.read_as) = (call.peer.trusted, call.peer.reads.as_deref());
    }

    /// What a proxy answers if our own core does not know a number of our ranges, which we have not dipped.
    #[inline]
    pub fn release_code(&self, network: &Network) -> Option<u16> {
        let is_ours = |callee: &Callee| callee.is_hosted && callee.is_in_our_ranges;
        network
            .release_code
            .filter(|_| self.dip == Some(Dip::NotQueried) && self.callee.as_ref().is_some_and(is_ours))
    }
}

#[inline]
fn screen_caller(
    verdict: &mut Option<CallerVerdict>,
    network: &Network,
    numbering: Result<&Numbering, Refusal>,
    call: &Call,
) -> Result<(), Refusal> {
    let Some(check) = call.peer.caller_check.as_ref().filter(|_| call.purpose.effects().checks_caller) else {
        return Ok(());
    };
    let numbering = numbering?;
    *verdict =
        Some(call.caller().map_or(CallerVerdict::Anonymous, |caller| {
            check.judge(network, numbering, &call.query_for(caller))
        }));
    if check.refuses && *verdict == Some(CallerVerdict::Foreign) {
        Err(Refusal::ForeignCaller)
    } else {
        Ok(())
    }
}

#[inline(never)]
fn apply_rules<'a>(
    screening: &mut Screening<'a>,
    callee: Option<&mut Callee>,
    routing: &'a Routing,
    call: &Call,
) -> Result<(), Refusal> {
    let called = callee.as_ref().map(|callee| callee.dialled);
    let mut screener = Screener::new(&routing.policy, routing.numbering.as_ref(), call, called);
    screener.run(|at, rule, verdict| match (verdict, rule.action) {
        (RuleVerdict::Matches, RuleAction::Refuse) if !call.purpose.effects().checks_caller => {}
        (RuleVerdict::Matches, action) => {
            screening.note_match(at);
            screening.withholds_caller |= action == RuleAction::Withhold;
            screening.refused_by = (action == RuleAction::Refuse).then_some(rule);
        }
        _ => {}
    });
    callee.into_iter().for_each(|callee| callee.validity = screener.validity);
    screening.refused_by.map_or(Ok(()), |rule| Err(Refusal::ByRule(rule.status)))
}

/// Fills `slot` in place, since a callee is too large to move cheaply. An untrusted peer's marks are left out.
#[inline]
fn read_number<'s, 'a>(slot: &'s mut Option<Callee<'a>>, call: &Call<'a>) -> Option<&'s mut Callee<'a>> {
    let (called, marks) = read_called_party(call.uri.user, call.to, call.peer)?;
    let callee = slot.insert(Callee::new(called));
    if call.peer.trusted {
        marks.read_into(&mut callee.marks);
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
