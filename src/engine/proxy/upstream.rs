//! The side that a proxied request came from.

use std::net::SocketAddr;

use crate::engine::Addresses;
use crate::engine::request::Request;
use crate::route::Flow;

#[derive(Clone, Copy, Debug)]
pub struct Upstream {
    /// Responses go here.
    pub flow: Flow,
    /// It differs from the flow's port on UDP with no `rport`.
    pub source_port: u16,
    pub rport: bool,
    /// Its Via offered overload control (RFC 7339).
    pub obeys_overload_control: bool,
}

impl Upstream {
    #[inline]
    pub fn of(request: &Request, addresses: &Addresses) -> Self {
        Self {
            flow: request.flow(addresses),
            source_port: request.origin.source.port(),
            rport: request.origin.rport,
            obeys_overload_control: request.obeys_overload_control(),
        }
    }

    pub fn source(&self) -> SocketAddr {
        SocketAddr::new(self.flow.remote.ip(), self.source_port)
    }
}
