//! Everything that a decision reads: the configuration in its compiled form, and the table.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::{Hops, Mode, Network, Numbering, Peer, Peers, RemoteDips, Routes, Transport, Zone};
use crate::number::Number;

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
    pub redirect: RedirectPolicy,
    pub records_calls: bool,
    pub proxy: ProxyPolicy,
    pub remote_dips: RemoteDips,
    pub zone: Zone,
}

impl Policy {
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
            || numbering.table.has_rows_below(digits)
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
    /// That of a caller that is no configured peer; `portway route` assumes such a one.
    pub default_mode: Mode,
    /// How long a silent next hop is waited for, when there is another to try.
    pub response_timeout_ms: u64,
    /// How long a lightly loaded worker lets proxied messages gather.
    pub batch_wait: Duration,
    /// For all workers' transactions together.
    pub transaction_bytes: u64,
}
