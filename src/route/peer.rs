//! The networks and switches that we talk to, and which of them a packet is from.

use std::cmp::Reverse;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::AtomicU16;

use hashbrown::HashMap;
use ipnet::IpNet;

use super::reading::after_literal;
use super::{CallerCheck, Dialect, HeaderFilter, Network, QueryPolicy, RateLimit, RnPrefix, Target};
use crate::number::DialPlan;
use crate::sip::Uri;

/// A position in [`Peers`]; it holds for one policy only.
pub type PeerId = usize;

#[derive(Debug, Default)]
pub struct Peer {
    pub name: String,
    pub to: Vec<Target>,
    /// The host names in its `from`, each with any port.
    pub from_names: Vec<(String, Option<u16>)>,
    /// Our address toward it. Port 0 stands for any.
    pub send_from: Option<SocketAddr>,
    pub failover: Failover,
    /// The tech prefixes that it dials, longest first.
    pub strip_prefixes: Vec<String>,
    /// `None` if it is sent every header.
    pub header_filter: Option<Arc<HeaderFilter>>,
    pub trusted: bool,
    /// Neither served nor routed to.
    pub disabled: bool,
    pub tenant: String,
    pub plan: Option<&'static DialPlan>,
    pub dialect: Option<Arc<Dialect>>,
    /// The dialect that its own URIs are read in, where that is not RFC 4694.
    pub reads: Option<Arc<Dialect>>,
    /// The shapes of the routing numbers that it puts in front of the dialled number, or in its place.
    pub rn_prefixes: Vec<RnPrefix>,
    pub force_rport: bool,
    /// Redirect even when the Contact equals the Request-URI.
    pub redirect_unchanged: bool,
    pub mode: Mode,
    /// In place of the network's.
    pub query: Option<QueryPolicy>,
    pub caller_check: Option<CallerCheck>,
    /// What its 301s say goes into the table.
    pub is_learned_from: bool,
    /// Its requests inside a dialog come without our Route, and are routed on their number.
    pub ignores_record_route: bool,
    /// A large request is not moved to TCP for it.
    pub large_over_udp: bool,
    pub probe_interval_ms: Option<u64>,
    pub rate_limit: Option<RateLimit>,
    /// Its slot in the workers' counters, which a router assigns; 0 is none.
    pub counter_slot: AtomicU16,
}

/// When a call that a next hop has taken goes on to another.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failover {
    pub codes: Vec<u16>,
    /// From its 100 to any other response.
    pub progress_timeout_ms: Option<u64>,
}

impl Default for Failover {
    fn default() -> Self {
        Self { codes: vec![503], progress_timeout_ms: None }
    }
}

impl Peer {
    #[inline]
    pub fn slot(&self) -> u16 {
        self.counter_slot.load(std::sync::atomic::Ordering::Relaxed)
    }

    /// Takes any tech prefix off a URI from this peer. An emergency number never loses a digit to one.
    #[inline]
    pub fn strip_prefix(&self, uri: &mut Uri, network: &Network) {
        if !self.strip_prefixes.is_empty() && !network.is_emergency(uri) {
            let mut stripped =
                self.strip_prefixes.iter().filter_map(|prefix| after_literal(uri.user, prefix.as_bytes()));
            uri.user =
                stripped.find(|rest| rest.first().is_some_and(|&first| first != b';')).unwrap_or(uri.user);
        }
    }

    #[inline]
    pub fn is_outside_trust_domain(&self) -> bool {
        self.header_filter.as_ref().is_some_and(|filter| filter.is_outside_trust_domain)
    }

    /// Its addresses, less those that a URI cannot tell from an earlier one because of its `domain`.
    #[inline]
    pub fn distinct_targets(&self) -> impl Iterator<Item = &Target> {
        let is_repeat = |at: usize, target: &Target| {
            self.to[..at].iter().any(|earlier| earlier.transport == target.transport)
        };
        self.to
            .iter()
            .enumerate()
            .filter(move |&(at, target)| target.domain.is_none() || !is_repeat(at, target))
            .map(|(_, target)| target)
    }

    /// The peer whose dialect and dial plan are used when this next hop is named in an answer to `asker`: this
    /// one if it has a dialect, and otherwise `asker`, which has to read the answer.
    #[inline]
    pub fn dialect_peer_for<'a>(&'a self, asker: &'a Self) -> &'a Self {
        if self.dialect.is_some() { self } else { asker }
    }

    /// Its own, or RFC 4694's.
    #[inline]
    pub fn dialect(&self) -> &Dialect {
        self.dialect.as_deref().unwrap_or_else(|| Dialect::standard())
    }

    #[inline]
    pub fn is_proxied(&self) -> bool {
        self.mode != Mode::Redirect
    }
}

/// How a peer's calls are handled.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Mode {
    #[default]
    Redirect,
    Proxy,
    /// Proxied, unless our dip finds that another network serves the number.
    RedirectPorted,
}

/// One entry of a peer's `from`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SourceRule {
    pub network: IpNet,
    pub port: Option<u16>,
}

/// The rules that have one prefix length, and either all or none a port, sorted for a binary search.
#[derive(Debug)]
struct RuleGroup {
    mask: u128,
    /// All ones if they have a port.
    port_mask: u16,
    rules: Vec<((u128, u16), PeerId)>,
}

#[derive(Debug)]
pub struct Peers {
    peers: Vec<Peer>,
    by_name: HashMap<Box<[u8]>, PeerId, foldhash::fast::RandomState>,
    rules: Vec<(SourceRule, PeerId)>,
    /// Most specific first; IPv4 and then IPv6.
    groups: [Vec<RuleGroup>; 2],
}

impl Peers {
    pub fn new(peers: Vec<Peer>, mut rules: Vec<(SourceRule, PeerId)>) -> Self {
        let specificity = |rule: &SourceRule| {
            (rule.network.addr().is_ipv6(), Reverse((rule.network.prefix_len(), rule.port.is_some())))
        };
        let key = |rule: &SourceRule| (bits(rule.network.network()), rule.port.unwrap_or(0));
        rules.sort_by_key(|(rule, _)| (specificity(rule), key(rule)));
        let mut groups = [Vec::new(), Vec::new()];
        for alike in rules.chunk_by(|a, b| specificity(&a.0) == specificity(&b.0)) {
            let SourceRule { network, port } = alike[0].0;
            groups[usize::from(network.addr().is_ipv6())].push(RuleGroup {
                mask: bits(network.netmask()),
                port_mask: port.map_or(0, |_| u16::MAX),
                rules: alike.iter().map(|(rule, peer)| (key(rule), *peer)).collect(),
            });
        }
        let by_name = peers.iter().enumerate().map(|(id, peer)| (peer.name.as_bytes().into(), id)).collect();
        Self { peers, by_name, rules, groups }
    }

    /// The peer with the most specific rule for this source, unless it is disabled.
    #[inline]
    pub fn sender(&self, source: SocketAddr) -> Option<&Peer> {
        let (address, port) = (bits(source.ip()), source.port());
        let id = self.groups[usize::from(source.is_ipv6())].iter().find_map(|group| {
            let key = (address & group.mask, port & group.port_mask);
            match &group.rules[..] {
                [(only, peer)] => (*only == key).then_some(*peer),
                rules => rules.binary_search_by_key(&key, |rule| rule.0).ok().map(|at| rules[at].1),
            }
        })?;
        self.peers.get(id).filter(|peer| !peer.disabled)
    }

    /// Whether a `from` has this very address, and not just a network around it.
    pub fn lists_address(&self, source: SocketAddr) -> bool {
        let whole = bits(IpNet::from(source.ip()).netmask());
        self.groups[usize::from(source.is_ipv6())].iter().take_while(|group| group.mask == whole).any(
            |group| {
                group
                    .rules
                    .binary_search_by_key(&(bits(source.ip()), source.port() & group.port_mask), |rule| {
                        rule.0
                    })
                    .is_ok()
            },
        )
    }

    /// Those that have a `from`.
    pub fn senders(&self) -> impl Iterator<Item = &Peer> {
        let by_address = self.rules.iter().filter_map(|(_, id)| self.peers.get(*id));
        by_address.chain(self.peers.iter().filter(|peer| !peer.from_names.is_empty()))
    }

    /// Each address and network of every `from`.
    pub fn networks(&self) -> impl Iterator<Item = (IpNet, PeerId)> {
        self.rules.iter().map(|(rule, peer)| (rule.network, *peer))
    }

    pub fn get(&self, id: PeerId) -> Option<&Peer> {
        self.peers.get(id)
    }

    #[inline]
    pub fn named(&self, name: &[u8]) -> Option<(PeerId, &Peer)> {
        self.by_name.get(name).and_then(|&id| Some((id, self.peers.get(id)?)))
    }

    /// The same, unless it has no `to`.
    #[inline]
    pub fn next_hop_named(&self, name: &[u8]) -> Option<(PeerId, &Peer)> {
        self.named(name).filter(|(_, peer)| !peer.to.is_empty())
    }

    pub fn iter(&self) -> impl Iterator<Item = &Peer> {
        self.peers.iter()
    }
}

fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => u128::from(address.to_bits()),
        IpAddr::V6(address) => address.to_bits(),
    }
}
