//! Everything that a decision reads: the configuration in its compiled form, and the table.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::{Hops, Mode, Peer, Peers, RemoteDips, Routes, Transport, Zone};
use crate::number::{Code, DialPlan, Number, PrefixMap};
use crate::sip::{Dialled, Scheme, Subscriber, Uri};
use crate::snapshot::{Table, Timestamp};

/// What a worker answers from. It is replaced whole, so no call sees half of a change.
#[derive(Clone, Debug)]
pub struct Routing {
    pub policy: Arc<Policy>,
    /// `None` until a table has been built.
    pub numbering: Option<Numbering>,
    /// Empty unless some peer is proxied.
    pub hops: Arc<Hops>,
    /// The router is about to stop, so it proxies no new call.
    pub is_draining: bool,
}

impl Routing {
    /// The peer that is sent to at this address, or else sends from there.
    pub fn peer_at(&self, address: SocketAddr) -> Option<&Peer> {
        self.next_hop_at(address, Transport::Udp).or_else(|| self.policy.peers.sender(address))
    }

    /// The peer that has this address in its `to`. A connection that it opens comes from any port.
    pub fn next_hop_at(&self, source: SocketAddr, transport: Transport) -> Option<&Peer> {
        let on_its_host = || self.hops.iter().find(|hop| hop.flow.remote.ip() == source.ip());
        let hop =
            self.hops.at(source).first().or_else(|| transport.is_stream().then(on_its_host).flatten())?;
        self.policy.peers.get(hop.peer)
    }
}

#[derive(Debug)]
pub struct Policy {
    pub network: Network,
    pub peers: Peers,
    pub routes: Routes,
    /// Redirect with 301 rather than 302.
    pub redirect_permanently: bool,
    /// How long a client may keep a redirect.
    pub redirect_expires_seconds: Option<u32>,
    pub records_calls: bool,
    pub proxy: ProxyPolicy,
    pub remote_dips: RemoteDips,
    pub zone: Zone,
}

#[derive(Debug)]
pub struct ProxyPolicy {
    /// Whether any peer is proxied.
    pub is_used: bool,
    /// That of a caller that is no configured peer; `portway route` assumes such a one.
    pub default_mode: Mode,
    /// The least time between two deltas of what 301s have taught.
    pub learn_interval: Duration,
    /// How long a silent next hop is waited for, when there is another to try.
    pub response_timeout_ms: u64,
    /// How long a lightly loaded worker lets proxied messages gather.
    pub batch_wait: Duration,
    /// For all workers' transactions together.
    pub transaction_bytes: u64,
}

/// The network that this router belongs to.
#[derive(Debug)]
pub struct Network {
    pub plan: Option<&'static DialPlan>,
    pub own_rns: PrefixMap<()>,
    pub own_cics: PrefixMap<()>,
    pub ranges: PrefixMap<()>,
    /// `None` stands for the countries that the table has rows for.
    pub covers: Option<PrefixMap<()>>,
    /// Whole numbers, as they are dialled.
    pub emergency: Vec<Vec<u8>>,
    pub porting_window: Timestamp,
    /// Whether `covers` was given, and not taken from the country.
    pub has_stated_covers: bool,
    pub query: QueryPolicy,
    /// The answer for a number of our ranges that we neither host nor find elsewhere.
    pub release_code: Option<u16>,
}

/// Which calls are dipped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum QueryPolicy {
    #[default]
    Always,
    OwnRanges,
    OnRelease,
    Never,
}

#[derive(Clone, Debug)]
pub struct Numbering {
    pub table: Table,
    /// Sorted.
    pub countries: Vec<u16>,
    pub generation: u64,
}

impl Network {
    #[inline]
    pub fn is_emergency(&self, uri: &Uri) -> bool {
        let is_listed = |dialled: Dialled| {
            !dialled.has_plus && self.emergency.iter().any(|number| number[..] == dialled.digits[..])
        };
        // The test for a plus spares nearly every call a second reading of its number.
        uri.scheme == Scheme::Emergency
            || !uri.user.starts_with(b"+") && Subscriber::new(uri.user).dialled().is_some_and(is_listed)
    }

    /// Whether this network serves a number, given its row's `hosted` and its RN.
    #[inline]
    pub fn hosts(&self, number: &Number, stated: Option<bool>, rn: Option<&Code>) -> bool {
        let by_rn = |rn: &Code| self.own_rns.matches(rn.as_bytes());
        stated.unwrap_or_else(|| rn.map_or_else(|| self.ranges.matches(number.digits()), by_rn))
    }

    /// Whether "no row" means "not ported" for this number.
    pub(super) fn covers(&self, number: &Number, numbering: &Numbering, has_remote_dip: bool) -> bool {
        match &self.covers {
            _ if has_remote_dip && !self.has_stated_covers => true,
            Some(covers) => covers.matches(number.digits()),
            None => {
                number.country().is_some_and(|country| numbering.countries.binary_search(&country).is_ok())
            }
        }
    }
}
