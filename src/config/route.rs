//! The `[[route]]` tables: which peers take which calls.

use std::collections::HashMap;

use serde::Deserialize;
use toml::Spanned;

use super::problem::{Problem, problem, within};
use super::values::{CodeValue, Name, NumberPrefix, text_value};
use crate::route::{Network, Peer, PeerId, Peers, Route, Routes, Selector};

/// Each gets a `q` of its own, in steps of 0.1.
const MAX_PEERS_PER_ROUTE: usize = 10;

text_value!(
    RnSelector(Selector) = |text| match text {
        "*" => Ok(Selector::AnyRn),
        prefix => prefix.parse().map(|CodeValue(prefix)| Selector::Rn(prefix)),
    }
);

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RouteKeys {
    rn: Option<RnSelector>,
    cic: Option<CodeValue>,
    number: Option<NumberPrefix>,
    carrier: Option<Name>,
    own: bool,
    emergency: bool,
    default: bool,
    via: Vec<Spanned<String>>,
    refuse: Option<Spanned<u16>>,
}

pub fn compile(listed: Vec<Spanned<RouteKeys>>, peers: &Peers, network: &Network) -> Result<Routes, Problem> {
    let by_name: HashMap<&str, (PeerId, &Peer)> =
        peers.iter().enumerate().map(|(id, peer)| (&*peer.name, (id, peer))).collect();
    let mut routes = Routes::new(network);
    for route in &listed {
        let keys = route.get_ref();
        let selectors = [
            keys.rn.clone().map(|rn| rn.0),
            keys.cic.clone().map(|cic| Selector::Cic(cic.0)),
            keys.number.clone().map(|number| Selector::Number(number.0)),
            keys.carrier.clone().map(|carrier| Selector::Carrier(carrier.0)),
            keys.own.then_some(Selector::Own),
            keys.emergency.then_some(Selector::Emergency),
            keys.default.then_some(Selector::Default),
        ];
        let Ok([selector]) = <[Selector; 1]>::try_from(selectors.into_iter().flatten().collect::<Vec<_>>())
        else {
            return Err(problem(
                route,
                "a route takes exactly one of rn, cic, number, carrier, own, emergency and default",
            ));
        };
        let refusal = within(keys.refuse.clone(), "refuse", 400..=699)?;
        if let Some(fault) = refusal.and_then(|code| fault_in_refusal(code, keys)) {
            return Err(problem(route, fault));
        }
        if refusal.is_none() && !(1..=MAX_PEERS_PER_ROUTE).contains(&keys.via.len()) {
            return Err(problem(
                route,
                format!(
                    "a route's `via` names from 1 to {MAX_PEERS_PER_ROUTE} peers, unless it has `refuse`"
                ),
            ));
        }
        let mut via = Vec::new();
        for name in &keys.via {
            match by_name.get(name.get_ref().as_str()) {
                None => return Err(problem(name, format!("no [[peer]] is named {:?}", name.get_ref()))),
                Some((_, peer)) if peer.to.is_empty() => {
                    return Err(problem(name, format!("peer {:?} has no `to` address", peer.name)));
                }
                Some((id, _)) if via.contains(id) => {
                    return Err(problem(name, format!("{:?} is listed twice", name.get_ref())));
                }
                Some((id, peer)) => via.extend((!peer.disabled).then_some(*id)),
            }
        }
        let duplicate = format!("an earlier route has {selector} too; list all its peers in one `via`");
        if !routes.add(Route { selector, via, refusal }, network) {
            return Err(problem(route, duplicate));
        }
    }
    Ok(routes)
}

fn fault_in_refusal(code: u16, keys: &RouteKeys) -> Option<&'static str> {
    match code {
        _ if !keys.via.is_empty() => Some("a route takes `via` or `refuse`, and not both"),
        _ if keys.emergency => Some("emergency calls cannot be refused"),
        401 | 407 => Some("401 and 407 ask for credentials, which Portway does not take; refuse with 403"),
        _ => None,
    }
}
