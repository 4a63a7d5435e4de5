//! The `[[route]]` tables: which peers take which calls.

use serde::Deserialize;
use toml::Spanned;

use super::problem::{Problem, problem};
use super::values::{CodeValue, Name, NumberPrefix, parse_refusal_code, text_value};
use crate::route::{MAX_PEERS_PER_ROUTE, Network, Peers, Route, Routes, Selector};
use crate::snapshot::ListName;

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
    list: Option<ListName>,
    own: bool,
    emergency: bool,
    default: bool,
    via: Vec<Spanned<String>>,
    refuse: Option<Spanned<u16>>,
}

pub fn compile(listed: Vec<Spanned<RouteKeys>>, peers: &Peers, network: &Network) -> Result<Routes, Problem> {
    let mut routes = Routes::new(network);
    for route in &listed {
        let keys = route.get_ref();
        let selectors = [
            keys.rn.clone().map(|rn| rn.0),
            keys.cic.clone().map(|cic| Selector::Cic(cic.0)),
            keys.number.clone().map(|number| Selector::Number(number.0)),
            keys.carrier.clone().map(|carrier| Selector::Carrier(carrier.0)),
            keys.list.clone().map(Selector::List),
            keys.own.then_some(Selector::Own),
            keys.emergency.then_some(Selector::Emergency),
            keys.default.then_some(Selector::Default),
        ];
        let Ok([selector]) = <[Selector; 1]>::try_from(selectors.into_iter().flatten().collect::<Vec<_>>())
        else {
            return Err(problem(
                route,
                "a route takes exactly one of rn, cic, number, carrier, list, own, emergency and default",
            ));
        };
        let refusal = parse_refusal_code(keys.refuse.clone(), "refuse")?;
        if let Some(fault) = fault_in_action(keys) {
            return Err(problem(route, fault));
        }
        let mut via = Vec::new();
        for name in &keys.via {
            match peers.named(name.get_ref().as_bytes()) {
                None => return Err(problem(name, format!("no [[peer]] is named {:?}", name.get_ref()))),
                Some((_, peer)) if peer.to.is_empty() => {
                    return Err(problem(name, format!("peer {:?} has no `to` address", peer.name)));
                }
                Some((id, _)) if via.contains(&id) => {
                    return Err(problem(name, format!("{:?} is listed twice", name.get_ref())));
                }
                Some((id, peer)) => via.extend((!peer.disabled).then_some(id)),
            }
        }
        let duplicate = format!("an earlier route has {selector} too; list all its peers in one `via`");
        if !routes.add(Route { selector, via, refusal }, network) {
            return Err(problem(route, duplicate));
        }
    }
    Ok(routes)
}

fn fault_in_action(keys: &RouteKeys) -> Option<String> {
    let fault = match (keys.via.len(), &keys.refuse) {
        (0, None) if keys.list.is_some() => return None,
        _ if keys.list.is_some() => {
            "a route from a list takes its peers from the rows, so it has neither `via` nor `refuse`"
        }
        (1.., Some(_)) => "a route takes `via` or `refuse`, and not both",
        (0, Some(_)) if keys.emergency => "emergency calls cannot be refused",
        (0, Some(_)) | (1..=MAX_PEERS_PER_ROUTE, None) => return None,
        _ => &format!("a route's `via` names from 1 to {MAX_PEERS_PER_ROUTE} peers, unless it has `refuse`"),
    };
    Some(fault.to_owned())
}
