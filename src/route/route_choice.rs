//! Step 7 of the decision: the route, or the refusal that stands in for one.

use super::{
    Call, Callee, Dip, Listing, Mode, Network, Numbering, OnFailure, Policy, QueryPolicy, Refusal, Route,
    RouteBy, Routes, ScopedCode, Selector,
};
use crate::number::{Number, POWERS_OF_TEN};

/// `None` keeps the Request-URI's host.
type Choice<'a> = Result<Option<&'a Route>, Refusal>;

#[inline]
pub(super) fn choose_route<'a>(
    callee: &Callee,
    dip: Dip,
    (policy, numbering): (&'a Policy, &'a Numbering),
    call: &Call,
    listing: &mut Option<Listing<'a>>,
) -> Choice<'a> {
    if callee.failed_dip.is_some_and(|remote| remote.on_failure == OnFailure::Refuse)
        && callee.stated_hosted(call) != Some(true)
    {
        return Err(Refusal::DipFailed);
    }
    if callee.is_hosted {
        return own_route(callee, policy);
    }
    match route_elsewhere(callee, dip, (policy, numbering), call, listing) {
        // A donor can name the recipient's RN in a redirect without having a route there itself.
        Err(Refusal::NoRoute) if call.peer.mode == Mode::RedirectPorted && dip.is_ported() => Ok(None),
        route => route,
    }
}

#[inline]
pub(super) fn route_for<'a>(routes: &'a Routes, by: RouteBy) -> Choice<'a> {
    if routes.count() == 0 { Ok(None) } else { routes.choose(by).map(Some).ok_or(Refusal::NoRoute) }
}

/// The call's own RN names the node if it is ours, and otherwise the one that we know for the number.
fn own_route<'a>(callee: &Callee, Policy { network, routes, .. }: &'a Policy) -> Choice<'a> {
    let known = callee.known_marks();
    let mut rns =
        [&callee.marks, &known].into_iter().filter_map(|marks| network.rn_in(marks, &callee.number));
    route_for(routes, RouteBy::Own(rns.find(|rn| network.owns_rn(rn)).as_ref()))
}

#[inline]
fn route_elsewhere<'a>(
    callee: &Callee,
    dip: Dip,
    (policy, numbering): (&'a Policy, &'a Numbering),
    call: &Call,
    listing: &mut Option<Listing<'a>>,
) -> Choice<'a> {
    let (Policy { network, routes, .. }, marks) = (policy, &callee.marks);
    let was_released = call.purpose.effects().was_released;
    // The range holder has released the call and the dip has failed. A 404 would claim that the number is vacant.
    if was_released && dip == Dip::Failed {
        return Err(Refusal::DipFailed);
    }
    if let Some(cic) = &marks.cic {
        return route_for(routes, RouteBy::Cic(&ScopedCode::cic(cic, marks.cic_context, &callee.number)));
    }
    if marks.rn.is_some() && routes.count() == 0 && network.has_no_numbers() {
        return Ok(None);
    }
    if let Some(rn) = network.rn_in(marks, &callee.number) {
        // Our own RN would only lead back here.
        return if network.owns_rn(&rn) {
            Err(Refusal::Released(404))
        } else {
            route_for_rn(&rn, (policy, numbering), call, listing)
        };
    }
    // The row's carrier is a result of the dip, so a call that we have not dipped goes by its number alone.
    let is_skipped = matches!(dip, Dip::TrustedNpdi | Dip::NotQueried | Dip::AwaitingRelease);
    let carrier = if is_skipped { &[] } else { callee.carrier() };
    let route = route_for(routes, RouteBy::Number { number: &callee.number, carrier });
    let route = unless_listed(route, callee.number.digits(), (policy, numbering), call, listing);
    match (was_released, callee.is_in_our_ranges) {
        (false, false) => route,
        _ if routes.names_carrier(carrier) => route,
        (true, _) => Err(Refusal::Released(404)),
        (false, true) => {
            refusal_in_our_ranges(callee, dip, (route, listing), network, call).map_or(route, Err)
        }
    }
}

/// Where calls with another network's RN go.
#[inline]
pub fn route_for_rn<'a>(
    rn: &ScopedCode,
    (policy, numbering): (&'a Policy, &'a Numbering),
    call: &Call,
    listing: &mut Option<Listing<'a>>,
) -> Choice<'a> {
    let route = route_for(&policy.routes, RouteBy::Rn(rn));
    if policy.network.rn_is_number {
        unless_listed(route, rn.global_digits(), (policy, numbering), call, listing)
    } else {
        route
    }
}

/// A list's row takes the place of a route that is less specific about `digits`.
#[inline]
fn unless_listed<'a>(
    route: Choice<'a>,
    digits: &[u8],
    (policy, numbering): (&'a Policy, &'a Numbering),
    call: &Call,
    listing: &mut Option<Listing<'a>>,
) -> Choice<'a> {
    if policy.routes.lists().len() == 0 {
        return route;
    }
    let Some(number) = Number::from_digits(digits) else { return route };
    let coverage = match route.ok().flatten().map(|route| &route.selector) {
        None | Some(Selector::Default | Selector::AnyRn) => u64::MAX,
        Some(Selector::Number(prefix)) => POWERS_OF_TEN[number.length().saturating_sub(prefix.length())],
        Some(_) => return route,
    };
    listing
        .insert(Listing::EMPTY)
        .search((number, coverage), (policy, numbering), call)
        .map_or(route, |listed| Ok(Some(listed)))
}

/// For a number of our ranges that is not hosted and has no RN. A route that is not meant for it would lead back here.
fn refusal_in_our_ranges(
    callee: &Callee,
    dip: Dip,
    (route, listing): (Choice, &Option<Listing>),
    network: &Network,
    call: &Call,
) -> Option<Refusal> {
    let is_meant_for_it = match route.ok().flatten().map(|route| &route.selector) {
        Some(Selector::Number(prefix)) => network.ranges.matches(prefix.digits()),
        _ => listing.as_ref().and_then(|listing| listing.pattern).is_some_and(|row| {
            row.first().into_iter().chain(row.last()).all(|end| network.ranges.matches(end.digits()))
        }),
    };
    let code = match (dip, call.query_policy(network), network.release_code) {
        // A 380 tells the caller's network to dip, which is of no use if the call has been dipped already.
        (Dip::NotQueried, _, Some(code)) => code,
        // A later network dips, and finds what our row says.
        (Dip::NotQueried, ..) if callee.known_marks().has_code() || !callee.carrier().is_empty() => {
            return None;
        }
        (Dip::Failed, ..) => return (!is_meant_for_it).then_some(Refusal::DipFailed),
        (_, QueryPolicy::Always, _) | (_, QueryPolicy::Never, None) if is_meant_for_it => return None,
        _ => 404,
    };
    Some(Refusal::Released(code))
}
