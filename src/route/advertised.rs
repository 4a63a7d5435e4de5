//! What others know our addresses as, behind a NAT or by a host name.

use std::net::SocketAddr;

use super::Transport;
use crate::sip::{Out, Uri};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PublicAddress {
    /// Port 0 stands for any.
    pub bound: SocketAddr,
    /// As a URI spells it.
    pub host: String,
    /// `None` keeps the port that is bound.
    pub port: Option<u16>,
}

/// Entries with a bound port come first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Advertised(pub Vec<PublicAddress>);

impl Advertised {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// An entry for a wildcard stands for each address of its family that has none of its own.
    pub fn of(&self, local: SocketAddr) -> Option<&PublicAddress> {
        let for_port = || self.0.iter().filter(|entry| [0, local.port()].contains(&entry.bound.port()));
        let is_wildcard =
            |bound: SocketAddr| bound.ip().is_unspecified() && bound.is_ipv4() == local.is_ipv4();
        for_port()
            .find(|entry| entry.bound.ip() == local.ip())
            .or_else(|| for_port().find(|entry| is_wildcard(entry.bound)))
    }

    /// Writes the host and port that others reach `local` by.
    #[inline]
    pub fn write<'o, 'b>(&self, out: &'o mut Out<'b>, local: SocketAddr) -> &'o mut Out<'b> {
        match Some(self).filter(|all| !all.is_empty()).and_then(|all| all.of(local)) {
            Some(public) => out.put(&public.host).put(":").put_port(public.port.unwrap_or(local.port())),
            None => out.put_address(local),
        }
    }

    /// Whether a URI names the listener at `bound` by what is advertised for it.
    pub fn names(&self, uri: &Uri, bound: SocketAddr) -> bool {
        self.of(bound).is_some_and(|public| {
            uri.host.eq_ignore_ascii_case(public.host.as_bytes())
                && uri.port.unwrap_or(Transport::of(uri).unwrap_or_default().default_port())
                    == public.port.unwrap_or(bound.port())
        })
    }
}

/// As the configuration has it: port 0, for any, is left out.
pub fn spell_address(address: SocketAddr) -> String {
    let text = address.to_string();
    text.strip_suffix(":0").map_or(text.clone(), str::to_owned)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_uri_with_no_port_has_that_of_its_transport() {
        let bound = SocketAddr::from(([10, 0, 0, 1], 5061));
        let advertised = Advertised(vec![PublicAddress { bound, host: "edge.example".into(), port: None }]);
        for (uri, is_ours) in [
            ("sips:edge.example", true),
            ("sip:EDGE.example;transport=tls", true),
            ("sip:edge.example:5061", true),
            ("sip:edge.example", false),
            ("sips:other.example", false),
        ] {
            assert_eq!(advertised.names(&Uri::parse(uri.as_bytes()).unwrap(), bound), is_ours, "{uri}");
        }
    }
}
