//! Our Record-Route, and the token in it that holds both sides of a dialog. It depends only on the message and the
//! secret key, so it holds across a restart.

use std::net::{IpAddr, SocketAddr};

use arrayvec::ArrayVec;

use super::privacy::Withheld;
use crate::engine::{Secret, base32};
use crate::route::{Advertised, Flow, Transport};
use crate::sip::{Address, Message, Out, Scheme, StartLine, Uri};

/// The URI parameter of our Record-Route.
const FLOW_PARAM: &str = "flow";

/// Two flows of the largest kind, and a MAC.
type TokenBytes = ArrayVec<u8, 88>;

/// Opens a token in base32. Earlier releases wrote hexadecimal, with every field of both flows, and their calls may
/// still be up.
const SHORT_FORM: u8 = b'x';
/// A flow's first byte has its transport in the low three bits, and then these.
const IS_WITHHELD: u8 = 1 << 3;
const REMOTE_IS_IPV6: u8 = 1 << 4;
const LOCAL_IS_IPV6: u8 = 1 << 5;
const LISTENS_ON_REMOTE_PORT: u8 = 1 << 6;
const LOCAL_IS_THE_CALLERS: u8 = 1 << 7;

/// The two sides of a dialog. Its requests go only to these, so our Route cannot aim them elsewhere.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dialog {
    pub caller: Flow,
    pub callee: Flow,
    /// A rule has withheld the caller, so its later requests must not show it either.
    pub withholds_caller: bool,
}

impl Dialog {
    /// Writes our Record-Route rows: one, or where the sides know us differently one for each (RFC 5658).
    pub fn write_record_route(
        &self,
        out: &mut Out,
        secret: &Secret,
        advertised: &Advertised,
        request: &Message,
    ) {
        let caller_tag = Address::parse(request.from).and_then(|from| from.tag()).unwrap_or_default();
        let mut token = TokenBytes::new();
        write_flow(&self.caller, None, &mut token);
        token[0] |= u8::from(self.withholds_caller) * IS_WITHHELD;
        write_flow(&self.callee, Some(self.caller.local), &mut token);
        token.extend(secret.mac(b's', 0, &[&token, request.call_id, caller_tag]).to_be_bytes());

        let is_double =
            (self.caller.transport, self.caller.local) != (self.callee.transport, self.callee.local);
        for side in [&self.callee, &self.caller].into_iter().take(1 + usize::from(is_double)) {
            // RFC 5658 6.2 would have `sips:` for any TLS, but peers then expect a secure call from end to end.
            let is_secure = side.transport == Transport::Tls && is_sips(request);
            out.put(if is_secure { "Record-Route: <sips:" } else { "Record-Route: <sip:" });
            advertised.write(out, side.local).put(match side.transport {
                Transport::Tls if !is_secure => ";transport=tls;lr;",
                Transport::Tcp => ";transport=tcp;lr;",
                Transport::Udp if is_double => ";transport=udp;lr;",
                _ => ";lr;",
            });
            base32::write(out.put(FLOW_PARAM).put([b'=', SHORT_FORM]), &token);
            out.put(">\r\n");
        }
    }

    /// The token in a URI, if it looks like one of our Record-Routes.
    pub fn token_in<'a>(uri: &Uri<'a>) -> Option<&'a [u8]> {
        uri.params.named(FLOW_PARAM)?.value
    }

    /// The side that a request with these tags goes to, if the token is ours and for this dialog.
    pub fn destination(
        token: &[u8],
        secret: &Secret,
        call_id: &[u8],
        from_tag: &[u8],
        to_tag: &[u8],
    ) -> Option<(Flow, Withheld)> {
        let (purpose, bytes): (u8, TokenBytes) = match token.split_first()? {
            (first, rest) if first.eq_ignore_ascii_case(&SHORT_FORM) => (b's', base32::read(rest)?),
            _ => (b'r', read_hex(token)?),
        };
        let (flows, mac) = bytes.split_last_chunk()?;
        let is_callers = |tag| secret.mac(purpose, 0, &[flows, call_id, tag]) == u64::from_be_bytes(*mac);
        let (caller, rest) = read_flow(flows, None)?;
        let withheld = |party| {
            if flows.first().is_some_and(|kind| kind & IS_WITHHELD != 0) { party } else { Withheld::Nobody }
        };
        if is_callers(from_tag) {
            Some((read_flow(rest, Some(caller.local))?.0, withheld(Withheld::Sender)))
        } else {
            is_callers(to_tag).then_some((caller, withheld(Withheld::Recipient)))
        }
    }
}

fn is_sips(request: &Message) -> bool {
    matches!(request.start, StartLine::Request { uri, .. } if Uri::parse(uri).is_ok_and(|uri| uri.scheme == Scheme::Sips))
}

fn read_hex(text: &[u8]) -> Option<TokenBytes> {
    let mut bytes = TokenBytes::new();
    for pair in text.chunks(2) {
        let digit = |at: usize| char::from(*pair.get(at)?).to_digit(16);
        bytes.try_push((digit(0)? << 4 | digit(1)?) as u8).ok()?;
    }
    Some(bytes)
}

fn write_flow(flow: &Flow, callers_local: Option<SocketAddr>, token: &mut TokenBytes) {
    let (has_one_port, has_one_local) =
        (flow.listening_port == flow.remote.port(), callers_local == Some(flow.local));
    let flags = [
        (flow.remote.is_ipv6(), REMOTE_IS_IPV6),
        (flow.local.is_ipv6(), LOCAL_IS_IPV6),
        (has_one_port, LISTENS_ON_REMOTE_PORT),
        (has_one_local, LOCAL_IS_THE_CALLERS),
    ];
    token.push(
        flags.into_iter().fold(flow.transport as u8, |kind, (holds, flag)| kind | (u8::from(holds) * flag)),
    );
    if !has_one_port {
        token.extend(flow.listening_port.to_be_bytes());
    }
    for address in [flow.remote, flow.local].into_iter().take(2 - usize::from(has_one_local)) {
        match address.ip() {
            IpAddr::V4(ip) => token.extend(ip.octets()),
            IpAddr::V6(ip) => token.extend(ip.octets()),
        }
        token.extend(address.port().to_be_bytes());
    }
}

fn read_flow(bytes: &[u8], callers_local: Option<SocketAddr>) -> Option<(Flow, &[u8])> {
    let (&kind, rest) = bytes.split_first()?;
    let (port, rest) = rest.split_at_checked(if kind & LISTENS_ON_REMOTE_PORT == 0 { 2 } else { 0 })?;
    let (remote, rest) = read_address(rest, kind & REMOTE_IS_IPV6 != 0)?;
    let (local, rest) = if kind & LOCAL_IS_THE_CALLERS == 0 {
        read_address(rest, kind & LOCAL_IS_IPV6 != 0)?
    } else {
        (callers_local?, rest)
    };
    let transport = *Transport::ALL.get(usize::from(kind & 7))?;
    let listening_port = port.try_into().map_or(remote.port(), u16::from_be_bytes);
    Some((Flow { transport, remote, listening_port, local }, rest))
}

fn read_address(bytes: &[u8], is_ipv6: bool) -> Option<(SocketAddr, &[u8])> {
    let (ip, rest) = if is_ipv6 {
        bytes.split_first_chunk::<16>().map(|(ip, rest)| (IpAddr::from(*ip), rest))?
    } else {
        bytes.split_first_chunk::<4>().map(|(ip, rest)| (IpAddr::from(*ip), rest))?
    };
    let (port, rest) = rest.split_first_chunk()?;
    Some((SocketAddr::new(ip, u16::from_be_bytes(*port)), rest))
}
