//! Everything that a decision reads: the configuration in its compiled form, and the table.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use super::{
    Advertised, Condition, Hops, Mode, Network, Numbering, Party, Peer, PeerId, Peers, RemoteDips, Routes,
    Rule, Target, Zone,
};
use crate::number::Number;
use crate::snapshot::ListName;

/// What a worker answers from. It is replaced whole, so no call sees half of a change.
#[derive(Clone, Debug)]
pub struct Routing {
    pub policy: Arc<Policy>,
    /// `None` until a table has been built.
    pub numbering: Option<Numbering>,
    /// It has only the peers that we send to: all if any is proxied, and otherwise those that are probed.
    pub hops: Arc<Hops>,
    /// The router is about to stop, so it proxies no new call.
    pub is_draining: bool,
    /// Its table is behind the fleet's, so balancers are told to leave it. Calls are still answered.
    pub is_lagging: bool,
}

impl Routing {
    /// As for a router that has resolved no next hop yet.
    pub fn new(policy: Arc<Policy>, numbering: Option<Numbering>) -> Self {
        Self { policy, numbering, hops: Arc::default(), is_draining: false, is_lagging: false }
    }

    /// The peer whose `from` has this source. A name's address counts for less than a listed one, and for more than a network.
    #[inline]
    pub fn sender(&self, source: SocketAddr) -> Option<&Peer> {
        let peers = &self.policy.peers;
        match self.hops.named_sender(source) {
            Some(id) if !peers.lists_address(source) => peers.get(id).filter(|peer| !peer.disabled),
            _ => peers.sender(source),
        }
    }

    /// The peer that is sent to at this address, or else sends from there.
    pub fn peer_at(&self, address: SocketAddr) -> Option<&Peer> {
        self.hops
            .at(address)
            .first()
            .and_then(|hop| self.policy.peers.get(hop.peer))
            .or_else(|| self.sender(address))
    }

    /// The same, for an address that a message from `near` names. A wide `from` holds addresses that no peer can have.
    pub fn peer_named(&self, address: SocketAddr, near: IpAddr) -> Option<&Peer> {
        let ip = address.ip().to_canonical();
        let is_a_host =
            !ip.is_multicast() && !ip.is_unspecified() && ip != Ipv4Addr::BROADCAST && ip == address.ip();
        let is_private = |ip| match ip {
            IpAddr::V4(ip) => ip.is_private() || ip.is_link_local(),
            IpAddr::V6(ip) => ip.is_unique_local() || ip.is_unicast_link_local(),
        };
        // A private address from a public one is that of a phone behind a NAT.
        let is_in_scope = (!ip.is_loopback() || near.is_loopback()) && (!is_private(ip) || is_private(near));
        let is_reachable = is_a_host && is_in_scope || !self.hops.at(address).is_empty();
        self.peer_at(address).filter(|_| is_reachable)
    }

    /// The peer that has this host in its `to`. It may answer, and open connections, from any port.
    pub fn next_hop_at(&self, source: SocketAddr) -> Option<&Peer> {
        self.policy.peers.get(self.hops.at(source).first().or_else(|| self.hops.on_host(source.ip()))?.peer)
    }

    /// Visits the addresses that an answer names for a route, each with its peer and its rank. Those that fail
    /// their probes come last.
    #[inline(always)]
    pub fn each_target<'a>(&'a self, via: &[PeerId], mut visit: impl FnMut(&'a Peer, &'a Target, usize)) {
        let (mut rank, mut is_any_down) = (0, false);
        for wants_down in [false, true] {
            for (id, peer) in via.iter().filter_map(|&id| Some((id, self.policy.peers.get(id)?))) {
                let mut has_visited = false;
                for target in peer.distinct_targets() {
                    let is_down = peer.probe_interval_ms.is_some() && self.hops.is_down(id, target);
                    is_any_down |= is_down;
                    if is_down == wants_down {
                        visit(peer, target, rank);
                        has_visited = true;
                    }
                }
                rank += usize::from(has_visited);
            }
            if !is_any_down {
                break;
            }
        }
    }
}

#[derive(Debug)]
pub struct Policy {
    pub network: Network,
    pub advertised: Advertised,
    /// This host's name, up to its first dot.
    pub host_label: String,
    pub peers: Peers,
    pub routes: Routes,
    /// In order.
    pub rules: Vec<Rule>,
    pub redirect: RedirectPolicy,
    pub records_calls: bool,
    pub proxy: ProxyPolicy,
    pub remote_dips: RemoteDips,
    pub zone: Zone,
}

impl Policy {
    /// Each list that the rules, the routes and `override` read, with whose number is looked for in it.
    #[inline]
    pub fn list_uses(&self) -> impl Iterator<Item = (Party, &ListName)> {
        let of_rules = self.rules.iter().flat_map(|rule| &rule.conditions).flat_map(Condition::lists);
        let others = self.routes.lists().map(|(list, _)| list).chain(&self.network.override_list);
        of_rules.chain(others.map(|list| (Party::Called, list)))
    }

    pub fn lists(&self) -> BTreeSet<&ListName> {
        self.list_uses().map(|(_, list)| list).collect()
    }

    /// Whether we ever send this peer a request.
    pub fn sends_to(&self, peer: &Peer) -> bool {
        !peer.disabled && (self.proxy.is_used || peer.probe_interval_ms.is_some())
    }

    /// Whether any longer number could have a record. If so the name exists, and NXDOMAIN would
    /// have a resolver write all of them off (RFC 8020).
    pub fn serves_below(&self, digits: &Number, numbering: &Numbering) -> bool {
        let mut countries = numbering
            .countries
            .iter()
            .filter_map(|&code| Number::from_digits(itoa::Buffer::new().format(code).as_bytes()));
        let is_covered = match &self.network.covers {
            Some(covers) => covers.overlaps(digits.digits()),
            None => countries
                .any(|code| code.digits().iter().zip(digits.digits()).all(|(ours, theirs)| ours == theirs)),
        };
        is_covered
            || self.remote_dips.by_prefix.overlaps(digits.digits())
            || self.network.rows_in(numbering).has_rows_below(digits)
    }
}

#[derive(Debug)]
pub struct RedirectPolicy {
    /// Redirect with 301 rather than 302.
    pub is_permanent: bool,
    /// How long a client may cache a redirect.
    pub expires_seconds: Option<u32>,
}

#[derive(Debug)]
pub struct ProxyPolicy {
    /// Whether any peer is proxied.
    pub is_used: bool,
    /// Whether any peer is probed, which a router that only redirects can do too.
    pub has_probes: bool,
    /// That of a caller that is no configured peer; `portway route` assumes such a one.
    pub default_mode: Mode,
    /// How long a silent next hop is waited for, when there is another to try.
    pub response_timeout_ms: u64,
    /// How long a lightly loaded worker lets proxied messages gather.
    pub batch_wait: Duration,
    /// For all workers' transactions together.
    pub transaction_bytes: u64,
}

impl ProxyPolicy {
    #[inline]
    pub fn sends_requests(&self) -> bool {
        self.is_used | self.has_probes
    }
}
