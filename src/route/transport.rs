//! The transports of SIP, and a peer's address on one of them.

use std::fmt;
use std::net::SocketAddr;

use crate::sip::{DEFAULT_PORT, Scheme, Uri};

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

    /// The one that a URI asks for; `None` if we do not have it.
    pub fn of(uri: &Uri) -> Option<Self> {
        match uri.params.named("transport") {
            _ if uri.scheme == Scheme::Sips => Some(Self::Tls),
            None => Some(Self::Udp),
            Some(named) => Self::ALL
                .into_iter()
                .find(|own| named.value.is_some_and(|name| name.eq_ignore_ascii_case(own.name().as_bytes()))),
        }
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
    /// The host of URIs for it, where that is not `host_port`.
    pub domain: Option<String>,
}

impl Target {
    pub fn new(transport: Transport, host_port: String) -> Self {
        Self { transport, host_port, weight: 1, domain: None }
    }

    #[inline]
    pub fn uri_host(&self) -> &str {
        self.domain.as_deref().unwrap_or(&self.host_port)
    }

    /// Whether a URI has its host and port, or its domain.
    pub fn is_named_by(&self, uri: &Uri) -> bool {
        let port = self.port().unwrap_or(self.transport.default_port());
        uri.host_port.eq_ignore_ascii_case(self.uri_host().as_bytes())
            || uri.host.eq_ignore_ascii_case(self.host().as_bytes())
                && uri.port.unwrap_or(self.transport.default_port()) == port
    }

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
