//! Logs each next hop that goes down or comes back, and raises the alarm for a route that has none left.

use std::collections::BTreeSet;

use crate::live::{Alarm, Alarms, LiveRouting};
use crate::route::{Hop, PeerId, Route, Routing};
use crate::wording::some_of;

const ROUTES_NAMED: usize = 5;

#[derive(Debug)]
pub struct HopWatch {
    live: LiveRouting,
    alarms: Alarms,
    down: BTreeSet<String>,
}

impl HopWatch {
    pub fn new(live: LiveRouting, alarms: Alarms) -> Self {
        Self { live, alarms, down: BTreeSet::new() }
    }

    pub fn step(&mut self) {
        let (routing, now_ms) = (self.live.current(), crate::io::now().ticks_ms);
        let mut down = BTreeSet::new();
        for hop in routing.hops.iter() {
            let fault = hop.health.fault(now_ms);
            if fault.is_none() && self.down.is_empty() {
                continue;
            }
            let name = format!("next hop {} of peer {:?}", address_of(hop), peer_name(&routing, hop));
            match (fault, self.down.contains(&name)) {
                (Some(fault), false) => tracing::warn!("{name} is down: {fault}"),
                (None, true) => tracing::info!("{name} is back"),
                _ => {}
            }
            down.extend(fault.map(|_| name));
        }
        self.down = down;
        self.alarms.set(Alarm::RouteDown, describe_dead_routes(&routing, now_ms));
    }
}

pub(super) fn address_of(hop: &Hop) -> String {
    format!("{}:{}", hop.flow.transport.name(), hop.flow.remote)
}

pub(super) fn peer_name<'a>(routing: &'a Routing, hop: &Hop) -> &'a str {
    routing.policy.peers.get(hop.peer).map_or("", |peer| &peer.name)
}

fn describe_dead_routes(routing: &Routing, now_ms: u64) -> Option<String> {
    // Nothing is known of a peer that is only named in redirects, and never probed.
    let is_dead = |(id, peer)| {
        routing.policy.sends_to(peer)
            && routing.hops.of(id).iter().all(|hop| hop.health.fault(now_ms).is_some())
    };
    let dead_peers: BTreeSet<PeerId> =
        routing.policy.peers.iter().enumerate().filter(|&peer| is_dead(peer)).map(|(id, _)| id).collect();
    let has_no_hop =
        |route: &&Route| !route.via.is_empty() && route.via.iter().all(|id| dead_peers.contains(id));
    let dead: Vec<&Route> = routing.policy.routes.iter().filter(has_no_hop).collect();
    let named = dead.iter().take(ROUTES_NAMED).map(|route| format!("with {}", route.selector));
    (!dead.is_empty())
        .then(|| format!("no next hop is up for the route {}", some_of(named, dead.len() as u64, ", ")))
}
