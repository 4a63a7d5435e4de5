//! Combinations of tables that are legal, but unlikely to be meant.

use crate::route::{Policy, RouteBy};

pub fn about(policy: &Policy, has_own_numbers: bool, serves_sip: bool) -> Vec<String> {
    let Policy { routes, peers, proxy, .. } = policy;
    let conditions = [
        (
            serves_sip && routes.choose(RouteBy::Emergency).is_none(),
            "emergency calls have no route and get 404; add a [[route]] with emergency = true",
        ),
        (
            has_own_numbers && routes.count() > 0 && routes.choose(RouteBy::Own).is_none(),
            "calls to our own numbers have no route and get 404; add a [[route]] with own = true",
        ),
        (
            proxy.is_used && routes.count() == 0,
            "there is no [[route]], so proxied calls have nowhere to go and get 404",
        ),
        (peers.networks().next().is_none(), "no [[peer]] has a `from`, so nobody is served"),
    ];
    conditions.into_iter().filter(|(holds, _)| *holds).map(|(_, warning)| warning.to_owned()).collect()
}
