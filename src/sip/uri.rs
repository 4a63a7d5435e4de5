//! `sip:`, `sips:`, `tel:` and service URIs. One that parses holds no blank, quote
//! or angle bracket, so its parts can be copied into a URI of ours as they stand.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use super::Out;
use super::scan::{self, Params, spells};
use super::vector::{position, split_before};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    Sip,
    Sips,
    Tel,
    /// `urn:service:sos` and its sub-services (RFC 5031); `user` holds `sos...`.
    Emergency,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum UriError {
    #[error("it is not a well-formed URI")]
    Malformed,
    #[error("its scheme is not sip, sips, tel or urn:service:sos")]
    UnsupportedScheme,
}

#[derive(Clone, Copy, Debug)]
pub struct Uri<'a> {
    pub scheme: Scheme,
    /// Still escaped, with its telephone parameters and without a password.
    pub user: &'a [u8],
    /// Host and port as received; empty in a `tel:` URI.
    pub host_port: &'a [u8],
    pub host: &'a [u8],
    pub port: Option<u16>,
    pub params: Params<'a>,
    /// From the `?` on. They never stand in a request line.
    pub headers: &'a [u8],
}

impl<'a> Uri<'a> {
    /// `user` is a number with no parameters.
    pub fn tel(user: &'a [u8]) -> Self {
        Self {
            scheme: Scheme::Tel,
            user,
            host_port: &[],
            host: &[],
            port: None,
            params: Params(&[]),
            headers: &[],
        }
    }

    #[inline(always)]
    pub fn parse(text: &'a [u8]) -> Result<Self, UriError> {
        let is_foreign = position(text, |block| {
            let is_delimiter =
                block.is(b'"') | block.is(b'`') | block.is_either(b'<', b'>') | block.is_either(b'\\', b'^');
            !block.is_within(b'!', b'~') | block.is_within(b'{', b'}') | is_delimiter
        }) < text.len();
        let (name, rest) = if text.starts_with(b"sip:") {
            text.split_at(3)
        } else {
            split_before(text, |block| block.is(b':'))
        };
        let rest = rest.get(1..).filter(|_| !is_foreign).ok_or(UriError::Malformed)?;
        let is_secure = spells(name, b"sips");
        let uri = if is_secure || spells(name, b"sip") {
            Self::with_host(if is_secure { Scheme::Sips } else { Scheme::Sip }, rest)
        } else if spells(name, b"tel") {
            Self::without_host(Scheme::Tel, rest)
        } else if spells(name, b"urn") && is_emergency_service(rest) {
            Self::without_host(Scheme::Emergency, &rest[b"service:".len()..])
        } else if name.first().is_some_and(u8::is_ascii_alphabetic)
            && name.iter().copied().all(scan::is_token)
        {
            return Err(UriError::UnsupportedScheme);
        } else {
            None
        };
        uri.ok_or(UriError::Malformed)
    }

    /// `text`, which this was parsed from, as it may stand in a request line.
    pub fn without_headers<'t>(&self, text: &'t [u8]) -> &'t [u8] {
        &text[..text.len() - self.headers.len()]
    }

    /// The host and port, if the host is an IP address.
    pub fn address(&self, default_port: u16) -> Option<SocketAddr> {
        let host = std::str::from_utf8(self.host).ok()?;
        let ip = host.strip_prefix('[').map_or(host, |inside| inside.trim_end_matches(']')).parse().ok()?;
        Some(SocketAddr::new(ip, self.port.unwrap_or(default_port)))
    }

    fn without_host(scheme: Scheme, user: &'a [u8]) -> Option<Self> {
        // Either would change its meaning if it were put in front of a host.
        (!user.is_empty() && !user.contains(&b'@') && !user.contains(&b':')).then_some(Self {
            scheme,
            user,
            host_port: &[],
            host: &[],
            port: None,
            params: Params::default(),
            headers: &[],
        })
    }

    #[inline(always)]
    fn with_host(scheme: Scheme, text: &'a [u8]) -> Option<Self> {
        // A user part may hold `;` and `?`, so the `@` is found first.
        let (user, from_mark) = split_before(text, |block| block.is(b'@') | block.is(b':'));
        let from_at = if from_mark.starts_with(b":") {
            split_before(from_mark, |block| block.is(b'@')).1
        } else {
            from_mark
        };
        let (user, after_user) = match from_at {
            _ if from_at.len() == text.len() => return None,
            [_, after_user @ ..] => (user, after_user),
            [] => (&[][..], text),
        };
        let (host, port, after_host) = host_and_port(after_user)?;
        let (params, headers) = split_before(after_host, |block| block.is(b'?'));
        matches!(params.first(), None | Some(b';')).then(|| Self {
            scheme,
            user,
            host_port: &after_user[..after_user.len() - after_host.len()],
            host,
            port,
            params: Params(params),
            headers,
        })
    }
}

fn is_emergency_service(urn: &[u8]) -> bool {
    urn.split_at_checked(b"service:sos".len()).is_some_and(|(service, rest)| {
        service.eq_ignore_ascii_case(b"service:sos") && matches!(rest.first(), None | Some(b'.'))
    })
}

/// Reads `host[:port]` and returns what follows it. Via allows blanks around the colon.
#[inline(always)]
pub(super) fn host_and_port(text: &[u8]) -> Option<(&[u8], Option<u16>, &[u8])> {
    let (host, rest) = if let Some(inside) = text.strip_prefix(b"[") {
        let (address, rest) = scan::take_while(inside, |b| b.is_ascii_hexdigit() || b == b':' || b == b'.');
        (text.get(..address.len() + 2).filter(|_| address.len() >= 2)?, rest.strip_prefix(b"]")?)
    } else {
        let parts = split_before(text, |block| {
            !(block.is_letter() | block.is_within(b'0', b'9') | block.is_within(b'-', b'.') | block.is(b'_'))
        });
        Some(parts).filter(|(host, _)| !host.is_empty())?
    };
    let Some(after_colon) = scan::trim_start(rest).strip_prefix(b":") else {
        return Some((host, None, rest));
    };
    let (port, rest) = scan::leading_long_decimal(scan::trim_start(after_colon))?;
    Some((host, Some(u16::try_from(port).ok().filter(|&port| port != 0)?), rest))
}

/// Whether a host is this address, and not a name or another address.
#[inline]
pub(super) fn spells_address(host: &[u8], address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) if host == Out::new(&mut [0; 16]).put_ipv4(address).written() => true,
        IpAddr::V4(address) => {
            let (mut earlier, mut octet) = (1u64, 0u64);
            for &byte in host {
                match byte {
                    b'0'..=b'9' if octet < 100 => octet = octet * 10 + u64::from(byte - b'0'),
                    b'.' if octet < 256 && earlier < 1 << 24 => (earlier, octet) = (earlier << 8 | octet, 0),
                    _ => return false,
                }
            }
            // The leading 1 has counted the dots.
            octet < 256 && earlier << 8 | octet == 1 << 32 | u64::from(address.to_bits())
        }
        IpAddr::V6(address) => {
            let inside =
                std::str::from_utf8(host).ok().and_then(|text| text.strip_prefix('[')?.strip_suffix(']'));
            inside.and_then(|inside| inside.parse::<Ipv6Addr>().ok()) == Some(address)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_at_sign_is_found_before_any_semicolon() {
        let uri = Uri::parse(b"SIP:+1202;cic=0288;tgrp=a:secret@[2001:db8::1]:5070;user=phone?x=y").unwrap();
        assert_eq!(uri.user, b"+1202;cic=0288;tgrp=a");
        assert_eq!((uri.host_port, uri.port), (&b"[2001:db8::1]:5070"[..], Some(5070)));
        assert_eq!((uri.params.0, uri.headers), (&b";user=phone"[..], &b"?x=y"[..]));
    }

    #[test]
    fn nothing_that_could_close_a_contact_is_accepted() {
        for text in
            ["sip:1>@h", "sip:1@h>", "sip:1@h;a=>", "sip:1@h :5060", "tel:1\"", "sip:1@h:0", "sip:@h", "sip:"]
        {
            assert_eq!(Uri::parse(text.as_bytes()).unwrap_err(), UriError::Malformed, "{text}");
        }
    }

    #[test]
    fn only_the_sos_urns_are_emergencies() {
        assert_eq!(Uri::parse(b"URN:Service:SOS.fire").unwrap().user, b"SOS.fire");
        assert_eq!(Uri::parse(b"urn:service:sosx").unwrap_err(), UriError::UnsupportedScheme);
    }
}
