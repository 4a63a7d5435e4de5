//! Combinations of tables that are legal, but unlikely to be meant.

use crate::route::{Failover, OnFailure, Peer, PeerId, Policy, QueryPolicy, Route, RouteBy, Rule, Selector};

pub fn about(policy: &Policy, serves_sip: bool, serves_enum: bool) -> Vec<String> {
    let Policy { network, routes, peers, proxy, .. } = policy;
    let has_route = |is_wanted: fn(&Selector) -> bool| routes.iter().any(|route| is_wanted(&route.selector));
    let conditions = [
        (
            serves_sip && routes.choose(RouteBy::Emergency).is_none(),
            "emergency calls have no route and get 404; add a [[route]] with emergency = true or default = true",
        ),
        (
            !network.has_no_numbers() && routes.count() > 0 && routes.choose(RouteBy::Own(None)).is_none(),
            "calls to our own numbers have no route and get 404; add a [[route]] with own = true",
        ),
        (
            proxy.is_used && routes.count() == 0,
            "there is no [[route]], so proxied calls have nowhere to go and get 404",
        ),
        (peers.senders().next().is_none(), "no [[peer]] has a `from`, so nobody is served"),
        (
            network.rn_is_number && has_route(|selector| matches!(selector, Selector::AnyRn)),
            "rn_is_number never leads an RN to a `number` route, since the route with rn = \"*\" takes it first",
        ),
    ];
    let general = conditions.into_iter().filter(|(holds, _)| *holds).map(|(_, warning)| warning.to_owned());
    let traffic = Traffic::of(policy, serves_enum);
    let idle_routes = routes.iter().filter_map(|route| {
        Some(format!("the route with {} {}", route.selector, fault_of_route(route, policy, &traffic)?))
    });
    let idle_learning =
        peers.iter().enumerate().filter(|(_, peer)| peer.is_learned_from).filter_map(|(id, peer)| {
            Some(format!(
                "`learn` on peer {:?} can never act: {}",
                peer.name,
                why_never_learned(id, peer, policy, &traffic)?
            ))
        });
    let idle_settings = peers.iter().flat_map(|peer| idle_settings(peer, policy));
    general.chain(idle_routes).chain(idle_learning).chain(idle_settings).chain(idle_rules(policy)).collect()
}

fn idle_rules(Policy { rules, peers, .. }: &Policy) -> impl Iterator<Item = String> {
    rules.iter().enumerate().filter_map(|(at, rule)| {
        let senders: Vec<&Peer> =
            peers.senders().filter(|peer| !peer.disabled && rule.is_for(peer)).collect();
        let ends_for = |earlier: &Rule, peer| {
            earlier.conditions.is_empty() && earlier.action.is_final() && earlier.is_for(peer)
        };
        let why = match senders.iter().all(|peer| rules[..at].iter().any(|earlier| ends_for(earlier, peer))) {
            _ if senders.is_empty() => "none of its peers sends calls",
            true => "an earlier rule with no conditions takes all its calls",
            false => return None,
        };
        Some(format!("rule {:?} can never act: {why}", rule.name))
    })
}

fn idle_settings(peer: &Peer, policy: &Policy) -> impl Iterator<Item = String> {
    let has_from = || policy.peers.senders().any(|sender| std::ptr::eq(sender, peer));
    let removes = peer.header_filter.as_ref().is_some_and(|filter| !filter.removed.is_empty());
    let conditions = [
        (
            !peer.strip_prefixes.is_empty() && !peer.trusted && !has_from(),
            "`strip_prefixes`",
            "it has no `from`",
        ),
        (
            peer.send_from.is_some() && !peer.disabled && !policy.sends_to(peer),
            "`send_from`",
            "it is neither proxied to nor probed",
        ),
        (
            peer.is_outside_trust_domain()
                && !policy.proxy.is_used
                && peer.caller_check.is_none()
                && !policy.rules.iter().any(|rule| rule.is_for(peer)),
            "`trust_domain`",
            "no call is proxied",
        ),
        (removes && !policy.proxy.is_used, "the dialect's `remove_headers`", "no call is proxied"),
        (
            !peer.to.is_empty() && peer.failover != Failover::default() && !policy.proxy.is_used,
            "`failover_codes` or `progress_timeout`",
            "no call is proxied",
        ),
    ];
    let idle = conditions.into_iter().filter(|(holds, ..)| *holds);
    idle.map(|(_, key, why)| format!("{key} on peer {:?} can never act: {why}", peer.name))
}

/// What can happen to the calls of the configured peers.
struct Traffic {
    is_ever_dipped: bool,
    can_bring_marks: bool,
}

impl Traffic {
    fn of(Policy { network, peers, proxy, .. }: &Policy, serves_enum: bool) -> Self {
        let senders = || peers.senders().filter(|peer| !peer.disabled);
        let dips = |peer: &Peer| match peer.query.unwrap_or(network.query) {
            QueryPolicy::Always => true,
            QueryPolicy::OwnRanges => !network.ranges.is_empty(),
            QueryPolicy::OnRelease => !network.ranges.is_empty() || peer.is_proxied(),
            QueryPolicy::Never => false,
        };
        // A trusted next hop's redirect is routed as a call from it.
        let trusted = || peers.iter().filter(|peer| peer.trusted && !peer.disabled);
        let can_bring_marks =
            senders().any(|peer| peer.trusted) || proxy.is_used && trusted().next().is_some();
        let is_ever_dipped = serves_enum
            || senders().next().is_none()
            || senders().any(dips)
            || can_bring_marks && !network.ranges.is_empty();
        Self { is_ever_dipped, can_bring_marks }
    }
}

fn fault_of_route(route: &Route, Policy { network, .. }: &Policy, traffic: &Traffic) -> Option<&'static str> {
    let has_no_codes = !traffic.is_ever_dipped && !traffic.can_bring_marks;
    match &route.selector {
        Selector::List(_) => None,
        _ if route.via.is_empty() && route.refusal.is_none() => {
            Some("can never act: all its peers are disabled")
        }
        Selector::Cic(prefix) if network.owns_cic_prefix(prefix) => {
            Some("can never act: that is our own cic, whose calls take the `own` route")
        }
        Selector::Rn(prefix) if network.owns_rn_prefix(prefix) => None,
        Selector::Rn(_) | Selector::AnyRn | Selector::Cic(_) if has_no_codes => Some(
            "can never act: the query policy dips no call, and no peer is trusted to bring an RN or a cic",
        ),
        Selector::Carrier(_) if !traffic.is_ever_dipped => {
            Some("can never act: the query policy dips no call")
        }
        Selector::Number(prefix) if network.ranges.matches(prefix.digits()) => Some(
            "can never act on a number that we host: it lies in our `ranges`, whose calls take the `own` route \
             unless a row has hosted = no",
        ),
        _ => None,
    }
}

fn why_never_learned(id: PeerId, peer: &Peer, policy: &Policy, traffic: &Traffic) -> Option<&'static str> {
    let Policy { network, routes, peers, proxy, remote_dips, .. } = policy;
    // Another trusted peer's redirect can name its address, and a list's row its name.
    let may_be_named = routes.lists().len() > 0
        || peers.iter().enumerate().any(|(other, peer)| other != id && peer.trusted && !peer.to.is_empty());
    let takes_an_rn = |route: &Route| match route.selector {
        Selector::List(_) => network.rn_is_number,
        _ if route.via.is_empty() => false,
        Selector::Rn(_) | Selector::AnyRn | Selector::Default => true,
        Selector::Number(_) => network.rn_is_number,
        _ => false,
    };
    let is_all_remote = network.plan.is_some_and(|plan| remote_dips.by_prefix.matches(plan.code.as_bytes()))
        && remote_dips
            .by_prefix
            .values()
            .all(|dip| dip.as_ref().is_some_and(|dip| dip.on_failure != OnFailure::Table));
    let reads_rows = peers
        .networks()
        .filter_map(|(_, id)| peers.get(id))
        .any(|sender| sender.is_proxied() && sender.query.unwrap_or(network.query) != QueryPolicy::Never);
    let reasons = [
        (!proxy.is_used, "no peer's calls are proxied, so no 301 is ever seen"),
        (peer.disabled, "it is disabled"),
        (peer.to.is_empty(), "it has no `to`, so no call goes to it"),
        (!may_be_named && !routes.iter().any(|route| route.via.contains(&id)), "no route leads to it"),
        (!routes.iter().any(takes_an_rn), "no route takes an RN"),
        (
            !reads_rows || !traffic.is_ever_dipped,
            "the query policy dips no call, so a learned row is never read",
        ),
        (is_all_remote, "a [[dip]] answers for the whole country, so a learned row is never read"),
    ];
    reasons.into_iter().find(|(holds, _)| *holds).map(|(_, reason)| reason)
}
