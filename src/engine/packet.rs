//! What the engine is given: a message with its addresses, and the time.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use crate::route::{Flow, Transport};
use crate::snapshot::Timestamp;

#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    /// Nanoseconds since 1970.
    pub unix_ns: u64,
    /// A clock for timers, which never steps. All workers share it.
    pub ticks_ms: u64,
}

impl Now {
    #[inline]
    pub fn seconds(self) -> Timestamp {
        (self.unix_ns / 1_000_000_000) as Timestamp
    }
}

/// Our end of an exchange.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Local {
    pub transport: Transport,
    /// A position in [`Addresses`].
    pub listener: u16,
    /// Our own address, where the listener's is a wildcard or the transport is a stream.
    pub address: Option<IpAddr>,
}

#[derive(Clone, Copy, Debug)]
pub struct Packet<'a> {
    /// One datagram, or one message from a stream.
    pub bytes: &'a [u8],
    pub source: SocketAddr,
    pub local: Local,
    /// When it was received, in nanoseconds since 1970; 0 if unknown.
    pub arrived_ns: u64,
}

impl Packet<'_> {
    pub(super) fn waited_ns(&self, now: Now) -> u64 {
        if self.arrived_ns == 0 { 0 } else { now.unix_ns.saturating_sub(self.arrived_ns) }
    }
}

/// A packet on its way to the worker that owns its call.
#[derive(Debug)]
pub struct OwnedPacket {
    bytes: Box<[u8]>,
    rest: Packet<'static>,
}

impl OwnedPacket {
    pub fn new(packet: &Packet) -> Self {
        let Packet { bytes, source, local, arrived_ns } = *packet;
        Self { bytes: bytes.into(), rest: Packet { bytes: &[], source, local, arrived_ns } }
    }

    pub fn packet(&self) -> Packet<'_> {
        Packet { bytes: &self.bytes, ..self.rest }
    }
}

/// What we listen on. The UDP listeners come first, in the order of each worker's sockets.
#[derive(Clone, Debug, Default)]
pub struct Addresses(pub Arc<[(Transport, SocketAddr)]>);

impl Addresses {
    /// Our address as the other end knows it.
    pub(super) fn known_as(&self, local: Local) -> Option<SocketAddr> {
        let (_, listener) = self.0.get(usize::from(local.listener))?;
        Some(SocketAddr::new(local.address.unwrap_or(listener.ip()), listener.port()))
    }

    /// What to send a flow's messages from. A flow from before a change of listeners may name
    /// an address that we no longer have; any other of its family then serves.
    #[inline]
    pub(super) fn local_for(&self, flow: &Flow) -> Option<Local> {
        let is_usable = |(transport, address): &(Transport, SocketAddr)| {
            flow.transport.is_stream()
                || *transport == Transport::Udp && address.is_ipv4() == flow.remote.is_ipv4()
        };
        let is_named = |address: &SocketAddr| {
            address.port() == flow.local.port()
                && (address.ip() == flow.local.ip() || address.ip().is_unspecified())
        };
        let named = self.0.iter().position(|listener| is_usable(listener) && is_named(&listener.1));
        let listener = named.or_else(|| self.0.iter().position(is_usable))?;
        let needs_address =
            flow.transport.is_stream() || named.is_some() && self.0[listener].1.ip().is_unspecified();
        Some(Local {
            transport: flow.transport,
            listener: listener as u16,
            address: needs_address.then(|| flow.local.ip()),
        })
    }

    /// Our address for talking to `remote`, given the one that the kernel would send from.
    /// A stream needs no listener of its own, since answers come back on the connection.
    pub fn choose(
        &self,
        transport: Transport,
        remote: SocketAddr,
        routed_from: Option<IpAddr>,
    ) -> Option<SocketAddr> {
        let usable = self.0.iter().filter(|(own, address)| {
            address.is_ipv4() == remote.is_ipv4() && (*own == transport || transport.is_stream())
        });
        let (_, best) = usable.min_by_key(|(own, address)| {
            (*own != transport, Some(address.ip()) != routed_from, !address.ip().is_unspecified())
        })?;
        Some(SocketAddr::new(if best.ip().is_unspecified() { routed_from? } else { best.ip() }, best.port()))
    }
}
