//! Step 7 of the decision: the route, or the refusal that stands in for one.

use super::{Call, Callee, Dip, Mode, Network, Policy, QueryPolicy, Refusal, Route, RouteBy, Routes};
use crate::sip::Portability;

/// `Ok(None)` keeps the Request-URI's host.
#[inline]
pub(super) fn choose_route<'a>(
    callee: &Callee,
    dip: Dip,
    policy: &'a Policy,
    call: &Call,
) -> Result<Option<&'a Route>, Refusal> {
    match route_for(&policy.routes, route_by(callee, dip, policy, call)?) {
        // A donor can name the recipient's RN in a redirect without having a route there itself.
        Err(_) if call.peer.mode == Mode::RedirectPorted && dip.is_ported() && !callee.is_hosted => Ok(None),
        route => route,
    }
}

#[inline]
pub(super) fn route_for<'a>(routes: &'a Routes, by: RouteBy) -> Result<Option<&'a Route>, Refusal> {
    if routes.count() == 0 { Ok(None) } else { routes.choose(by).map(Some).ok_or(Refusal::NoRoute) }
}

#[inline]
fn route_by<'c>(callee: &'c Callee, dip: Dip, policy: &Policy, call: &Call) -> Result<RouteBy<'c>, Refusal> {
    let was_released = call.purpose.rules().was_released;
    if callee.failed_dip.is_some_and(|remote| remote.refuses_on_failure)
        && callee.stated_hosted(call) != Some(true)
    {
        return Err(Refusal::DipFailed);
    }
    match &callee.marks {
        _ if callee.is_hosted => return Ok(RouteBy::Own),
        // The range holder has released the call and the dip has failed. A 404 would claim that the number is vacant.
        _ if was_released && dip == Dip::Failed => return Err(Refusal::DipFailed),
        Portability { cic: Some(cic), .. } => return Ok(RouteBy::Cic(cic)),
        // Our own RN leads to our own core, which is what has just released the call.
        Portability { rn: Some(rn), .. } if was_released && policy.network.own_rns.matches(rn.as_bytes()) => {
            return Err(Refusal::Released(404));
        }
        Portability { rn: Some(rn), .. } => return Ok(RouteBy::Rn(rn)),
        _ => {}
    }
    // The row's carrier is a result of the dip, so a call that we have not dipped goes by its number alone.
    let is_skipped = matches!(dip, Dip::TrustedNpdi | Dip::NotQueried | Dip::AwaitingRelease);
    let carrier = if is_skipped { &[] } else { callee.carrier() };
    match release_code(callee, dip, &policy.network, call).filter(|_| !policy.routes.names_carrier(carrier)) {
        Some(code) => Err(Refusal::Released(code)),
        None => Ok(RouteBy::Number { number: &callee.number, carrier }),
    }
}

/// The answer for a number that is neither hosted nor ported, if routing on its range would lead back to us.
#[inline]
fn release_code(callee: &Callee, dip: Dip, network: &Network, call: &Call) -> Option<u16> {
    if call.purpose.rules().was_released {
        return Some(404);
    }
    let code = match (dip, call.query_policy(network)) {
        (_, QueryPolicy::Always) => None,
        // A 380 tells the caller's network to dip, which is of no use if the call has been dipped already.
        (Dip::NotQueried, _) => network.release_code,
        (_, QueryPolicy::Never) => network.release_code.map(|_| 404),
        (Dip::Failed, _) => None,
        _ => Some(404),
    };
    code.filter(|_| network.ranges.matches(callee.number.digits()))
}
