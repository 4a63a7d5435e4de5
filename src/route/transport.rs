//! The transports of SIP, and a peer's address on one of them.

use std::fmt;
use std::net::SocketAddr;

use crate::sip::DEFAULT_PORT;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Transport {
    #[default]
    Udp,
    Tcp,
    Tls,
}

impl Transport {
    /// A Record-Route token holds a position in this list, so the order is fixed.
    pub const ALL: [Self; 3] = [Self::Udp, Self::Tcp, Self::Tls];

    #[inline]
    pub fn is_stream(self) -> bool {
        self != Self::Udp
    }

    pub fn default_port(self) -> u16 {
        DEFAULT_PORT + u16::from(self == Self::Tls)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Udp => "udp",
            Self::Tcp => "tcp",
            Self::Tls => "tls",
        }
    }
}

/// One address of a peer.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Target {
    pub transport: Transport,
    /// As a URI spells it.
    pub host_port: String,
    /// Its share of the peer's proxied calls.
    pub weight: u16,
}

impl Target {
    /// An IPv6 address keeps its brackets.
    pub fn host(&self) -> &str {
        self.host_port
            .rsplit_once(':')
            .filter(|_| self.port().is_some())
            .map_or(&self.host_port, |(host, _)| host)
    }

    pub fn port(&self) -> Option<u16> {
        self.host_port.rsplit_once(':')?.1.parse().ok()
    }

    /// `None` if the host is a name.
    pub fn address(&self) -> Option<SocketAddr> {
        format!("{}:{}", self.host(), self.port().unwrap_or(self.transport.default_port())).parse().ok()
    }
}

impl fmt::Display for Target {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}:{}", self.transport.name(), self.host_port)
    }
}
