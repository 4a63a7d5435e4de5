//! Where a proxied call can go: each peer's addresses, resolved, with what is known of their health.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use hashbrown::HashMap;

use super::{PeerId, Target, Transport};

/// What has been learnt about one address. It outlives reloads. Times are on the engine's millisecond clock.
#[derive(Debug, Default)]
pub struct Health {
    fails_probes: AtomicBool,
    retry_at: AtomicU64,
    tcp_retry_at: AtomicU64,
}

impl Health {
    pub fn is_in_service(&self, now_ms: u64) -> bool {
        !self.fails_probes.load(Relaxed) && self.retry_at.load(Relaxed) <= now_ms
    }

    pub fn set_fails_probes(&self, fails: bool) {
        self.fails_probes.store(fails, Relaxed);
    }

    pub fn take_out_of_service_until(&self, time_ms: u64) {
        self.retry_at.store(time_ms, Relaxed);
    }

    /// Whether a large request for this UDP address is worth trying over TCP.
    pub fn may_take_tcp(&self, now_ms: u64) -> bool {
        self.tcp_retry_at.load(Relaxed) <= now_ms
    }

    pub fn avoid_tcp_until(&self, time_ms: u64) {
        self.tcp_retry_at.store(time_ms, Relaxed);
    }
}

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
    pub health: Arc<Health>,
}

/// The hops of one policy's peers.
#[derive(Debug, Default)]
pub struct Hops {
    by_peer: Vec<Vec<Arc<Hop>>>,
    by_address: HashMap<SocketAddr, Vec<Arc<Hop>>, foldhash::fast::RandomState>,
}

impl Hops {
    pub fn new(hops: impl IntoIterator<Item = Hop>) -> Self {
        let mut all = Self::default();
        for hop in hops.into_iter().map(Arc::new) {
            all.by_peer.resize(all.by_peer.len().max(hop.peer + 1), Vec::new());
            all.by_peer[hop.peer].push(Arc::clone(&hop));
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
