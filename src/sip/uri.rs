//! `sip:`, `sips:`, `tel:` and service URIs. Every part is checked against its
//! character set, so it can be copied into a URI of ours as it stands.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::scan::{self, Params};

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
    /// Whether `?headers` followed. They are never kept.
    pub had_headers: bool,
}

impl<'a> Uri<'a> {
    pub fn parse(text: &'a [u8]) -> Result<Self, UriError> {
        let (name, rest) =
            scan::take_while(text, |byte| byte.is_ascii_alphanumeric() || b"+-.".contains(&byte));
        let rest = rest.strip_prefix(b":").filter(|_| !name.is_empty()).ok_or(UriError::Malformed)?;
        let is = |lower: &[u8]| name.eq_ignore_ascii_case(lower);
        let uri = if is(b"sip") {
            Self::with_host(Scheme::Sip, rest)
        } else if is(b"tel") {
            Self::without_host(Scheme::Tel, rest)
        } else if is(b"sips") {
            Self::with_host(Scheme::Sips, rest)
        } else if is(b"urn") && is_emergency_service(rest) {
            Self::without_host(Scheme::Emergency, &rest[b"service:".len()..])
        } else {
            return Err(UriError::UnsupportedScheme);
        };
        uri.ok_or(UriError::Malformed)
    }

    fn without_host(scheme: Scheme, user: &'a [u8]) -> Option<Self> {
        (!user.is_empty() && scan::is_user_part(user)).then_some(Self {
            scheme,
            user,
            host_port: &[],
            host: &[],
            port: None,
            params: Params::default(),
            had_headers: false,
        })
    }

    fn with_host(scheme: Scheme, text: &'a [u8]) -> Option<Self> {
        // A user part may hold `;` and `?`, so the `@` is found first.
        let (user_info, after_user) = match memchr::memchr(b'@', text) {
            Some(0) => return None,
            Some(at) => (&text[..at], &text[at + 1..]),
            None => (&[][..], text),
        };
        let (host, port, after_host) = host_and_port(after_user)?;
        let host_port = &after_user[..after_user.len() - after_host.len()];
        let (params, headers) = scan::take_while(after_host, |byte| byte != b'?');
        let sound = scan::is_user_part(user_info)
            && scan::is_uri_params(host_port)
            && matches!(params.first(), None | Some(b';'))
            && scan::is_uri_params(params)
            && headers.iter().all(u8::is_ascii_graphic);
        sound.then(|| Self {
            scheme,
            user: scan::take_while(user_info, |byte| byte != b':').0,
            host_port,
            host,
            port,
            params: Params(params),
            had_headers: !headers.is_empty(),
        })
    }
}

fn is_emergency_service(urn: &[u8]) -> bool {
    urn.split_at_checked(b"service:sos".len()).is_some_and(|(service, rest)| {
        service.eq_ignore_ascii_case(b"service:sos") && matches!(rest.first(), None | Some(b'.'))
    })
}

/// Reads `host[:port]` and returns what follows it. Via allows blanks around the colon.
pub(super) fn host_and_port(text: &[u8]) -> Option<(&[u8], Option<u16>, &[u8])> {
    let (host, rest) = if let Some(inside) = text.strip_prefix(b"[") {
        let (address, rest) = scan::take_while(inside, |b| b.is_ascii_hexdigit() || b == b':' || b == b'.');
        (text.get(..address.len() + 2).filter(|_| address.len() >= 2)?, rest.strip_prefix(b"]")?)
    } else {
        Some(scan::take_while(text, scan::is_host)).filter(|(host, _)| !host.is_empty())?
    };
    let Some(after_colon) = rest.trim_ascii_start().strip_prefix(b":") else {
        return Some((host, None, rest));
    };
    let (digits, rest) = scan::take_while(after_colon.trim_ascii_start(), |byte| byte.is_ascii_digit());
    let port = u16::try_from(scan::decimal(digits)?).ok().filter(|&port| port != 0)?;
    Some((host, Some(port), rest))
}

/// The address that a host spells, or `None` for a name.
pub(super) fn host_address(host: &[u8]) -> Option<IpAddr> {
    let text = std::str::from_utf8(host).ok()?;
    match text.strip_prefix('[') {
        Some(inside) => Some(inside.strip_suffix(']')?.parse::<Ipv6Addr>().ok()?.to_canonical()),
        None => text.parse::<Ipv4Addr>().ok().map(IpAddr::V4),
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
        assert_eq!((uri.params.0, uri.had_headers), (&b";user=phone"[..], true));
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
