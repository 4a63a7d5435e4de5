//! What the engine is given: a message with its addresses, and the time.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use crate::route::{Flow, Transport};
use crate::snapshot::Timestamp;

/// The most SIP listeners in one configuration.
pub const MAX_LISTENERS: usize = 32;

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

/// What a listener speaks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Protocol {
    #[default]
    Sip,
    Enum,
}

/// Our end of an exchange.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Local {
    pub protocol: Protocol,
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Endpoint {
    pub protocol: Protocol,
    pub transport: Transport,
    pub address: SocketAddr,
}

impl Endpoint {
    pub fn sip((transport, address): (Transport, SocketAddr)) -> Self {
        Self { protocol: Protocol::Sip, transport, address }
    }

    /// Whether it listens on this address, as its own or through a wildcard.
    #[inline]
    pub fn has(&self, address: SocketAddr) -> bool {
        let own = self.address;
        own.port() == address.port()
            && (own.ip() == address.ip() || own.ip().is_unspecified() && own.is_ipv4() == address.is_ipv4())
    }

    /// `listener` is its position in [`Addresses`].
    pub fn local(&self, listener: usize) -> Local {
        Local { protocol: self.protocol, transport: self.transport, listener: listener as u16, address: None }
    }
}

impl std::fmt::Display for Endpoint {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            formatter,
            "{}:{}",
            if self.protocol == Protocol::Enum { "enum" } else { self.transport.name() },
            self.address
        )
    }
}

/// What we listen on. The UDP listeners come first, in the order of each worker's sockets.
#[derive(Clone, Debug, Default)]
pub struct Addresses(pub Arc<[Endpoint]>);

impl Addresses {
    #[inline]
    pub fn sip(&self) -> impl Iterator<Item = &Endpoint> {
        self.0.iter().filter(|own| own.protocol == Protocol::Sip)
    }

    /// Our address as the other end knows it.
    pub fn known_as(&self, local: Local) -> Option<SocketAddr> {
        let listener = self.0.get(usize::from(local.listener))?.address;
        Some(SocketAddr::new(local.address.unwrap_or(listener.ip()), listener.port()))
    }

    /// What to send a flow's messages from. A flow from before a change of listeners may name
    /// an address that we no longer have; any other of its family then serves.
    #[inline]
    pub(super) fn local_for(&self, flow: &Flow) -> Option<Local> {
        let is_usable = |Endpoint { protocol, transport, address }: &Endpoint| {
            *protocol == Protocol::Sip
                && (flow.transport.is_stream()
                    || *transport == Transport::Udp && address.is_ipv4() == flow.remote.is_ipv4())
        };
        let named = self.0.iter().position(|listener| is_usable(listener) && listener.has(flow.local));
        let listener = named.or_else(|| self.0.iter().position(is_usable))?;
        let needs_address =
            flow.transport.is_stream() || named.is_some() && self.0[listener].address.ip().is_unspecified();
        Some(Local {
            protocol: Protocol::Sip,
            transport: flow.transport,
            listener: listener as u16,
            address: Some(flow.local.ip()).filter(|ip| needs_address && !ip.is_unspecified()),
        })
    }

    /// Our address for talking to `remote`: the peer's `send_from`, or else the nearest to the one that the kernel
    /// would send from. A stream needs no listener of its own, since answers come back on the connection.
    pub fn choose(
        &self,
        (transport, remote): (Transport, SocketAddr),
        send_from: Option<SocketAddr>,
        routed_from: Option<IpAddr>,
    ) -> Option<SocketAddr> {
        let wanted =
            send_from.map(|own| own.ip()).or(routed_from).filter(|ip| ip.is_ipv4() == remote.is_ipv4());
        let is_allowed = |listener: SocketAddr| {
            send_from.is_none_or(|own| {
                (listener.ip() == own.ip() || listener.ip().is_unspecified())
                    && [0, listener.port()].contains(&own.port())
            })
        };
        let sip = self.sip().map(|own| (own.transport, own.address));
        let usable = sip.filter(|&(own, address)| {
            address.is_ipv4() == remote.is_ipv4()
                && (own == transport || transport.is_stream())
                && is_allowed(address)
        });
        let (_, best) = usable.min_by_key(|(own, address)| {
            (*own != transport, Some(address.ip()) != wanted, !address.ip().is_unspecified())
        })?;
        Some(SocketAddr::new(if best.ip().is_unspecified() { wanted? } else { best.ip() }, best.port()))
    }
}
