//! The peers' addresses as they are resolved now: where a call can go, and which addresses a `from` name has.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use foldhash::fast::RandomState;
use hashbrown::HashMap;

use super::{Failover, Health, PeerId, Target, Transport};
use crate::sip::Uri;

/// A way to another SIP element and back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flow {
    pub transport: Transport,
    pub remote: SocketAddr,
    /// Where it listens, for when a connection that it opened from another port has gone.
    pub listening_port: u16,
    /// Our address as it knows it.
    pub local: SocketAddr,
}

/// One resolved address of a peer.
#[derive(Debug)]
pub struct Hop {
    pub peer: PeerId,
    /// The entry of `to` that it comes from.
    pub target: Target,
    pub flow: Flow,
    /// As in an SRV record: the lowest priority is tried first, and weights share the calls within one.
    pub priority: u16,
    pub weight: u32,
    pub failover: Failover,
    pub health: Arc<Health>,
}

/// An address of a host name in a peer's `from`, with any port.
pub type NamedSender = (IpAddr, Option<u16>, PeerId);

/// The hops of one policy's peers.
#[derive(Debug, Default)]
pub struct Hops {
    by_peer: Vec<Vec<Arc<Hop>>>,
    by_address: HashMap<SocketAddr, Vec<Arc<Hop>>, RandomState>,
    by_host: HashMap<IpAddr, Arc<Hop>, RandomState>,
    named_senders: HashMap<(IpAddr, Option<u16>), PeerId, RandomState>,
}

impl Hops {
    /// An address that several peers' names have belongs to the first.
    pub fn new(hops: impl IntoIterator<Item = Hop>, senders: impl IntoIterator<Item = NamedSender>) -> Self {
        let mut all = Self::default();
        for (address, port, peer) in senders {
            all.named_senders.entry((address, port)).or_insert(peer);
        }
        for hop in hops.into_iter().map(Arc::new) {
            all.by_peer.resize(all.by_peer.len().max(hop.peer + 1), Vec::new());
            all.by_peer[hop.peer].push(Arc::clone(&hop));
            all.by_host.entry(hop.flow.remote.ip()).or_insert_with(|| Arc::clone(&hop));
            all.by_address.entry(hop.flow.remote).or_default().push(hop);
        }
        all
    }

    pub fn of(&self, peer: PeerId) -> &[Arc<Hop>] {
        self.by_peer.get(peer).map_or(&[], Vec::as_slice)
    }

    /// One for each transport and peer that has this address.
    pub fn at(&self, address: SocketAddr) -> &[Arc<Hop>] {
        self.by_address.get(&address).map_or(&[], Vec::as_slice)
    }

    /// Those that a URI names by address, host name or domain. If it asks for a transport that some have, only those.
    pub fn named_by(&self, uri: &Uri) -> Vec<&Arc<Hop>> {
        let is_named = |hop: &&Arc<Hop>| {
            uri.address(hop.flow.transport.default_port()) == Some(hop.flow.remote)
                || hop.target.is_named_by(uri)
        };
        let mut named: Vec<_> = self.iter().filter(is_named).collect();
        let is_asked = |hop: &&Arc<Hop>| Transport::of(uri) == Some(hop.flow.transport);
        if uri.params.named("transport").is_some() && named.iter().any(is_asked) {
            named.retain(is_asked);
        }
        named
    }

    pub fn on_host(&self, host: IpAddr) -> Option<&Arc<Hop>> {
        self.by_host.get(&host)
    }

    #[inline]
    pub fn named_sender(&self, source: SocketAddr) -> Option<PeerId> {
        if self.named_senders.is_empty() {
            return None;
        }
        [Some(source.port()), None]
            .into_iter()
            .find_map(|port| self.named_senders.get(&(source.ip(), port)).copied())
    }

    pub fn named_senders(&self) -> impl Iterator<Item = NamedSender> {
        self.named_senders.iter().map(|(&(address, port), &peer)| (address, port, peer))
    }

    /// Whether a peer's probes have failed at every address that URIs with this target's host lead to.
    pub fn is_down(&self, peer: PeerId, target: &Target) -> bool {
        let is_alike = |hop: &&Arc<Hop>| {
            (hop.target.transport, hop.target.uri_host()) == (target.transport, target.uri_host())
        };
        self.of(peer).iter().filter(is_alike).map(|hop| hop.health.fails_probes()).min().unwrap_or(false)
    }

    /// Whether both have the same hops and senders, whatever their health.
    pub fn is_like(&self, other: &Self) -> bool {
        let key = |hop: &Arc<Hop>| (hop.peer, hop.flow, hop.priority, hop.weight);
        self.named_senders == other.named_senders && self.iter().map(key).eq(other.iter().map(key))
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Hop>> {
        self.by_peer.iter().flatten()
    }
}

impl Hop {
    /// Sorting by this gives each hop of a priority a first place in proportion to its weight,
    /// and gives one call the same order every time (weighted rendezvous hashing).
    pub fn rank(&self, call_hash: u64) -> (u16, u64) {
        use std::hash::BuildHasher;
        let hash = foldhash::quality::FixedState::with_seed(call_hash).hash_one(self.flow.remote);
        let uniform = ((hash >> 11) + 1) as f64 / (1u64 << 53) as f64;
        // Positive floats sort as their bits do.
        (self.priority, (uniform.ln().abs() / f64::from(self.weight.max(1))).to_bits())
    }
}
