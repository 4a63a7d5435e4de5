//! What the proxy hides in its Via branch and its Record-Route, under keyed hashes. They
//! depend only on the message and the secret key, so they hold across a restart.

use std::hash::Hasher;
use std::net::{IpAddr, SocketAddr};

use arrayvec::ArrayVec;
use siphasher::sip::SipHasher13;

use crate::engine::Secret;
use crate::engine::branch::hex;
use crate::route::{Flow, Peer, Transport};
use crate::sip::{Message, Out, Uri, Via};

/// The URI parameter of our Record-Route.
const FLOW_PARAM: &str = "flow";

impl Secret {
    /// Each purpose has its own first byte, and each part its length, so no two inputs run together.
    #[inline]
    fn mac(&self, purpose: u8, number: u32, parts: &[&[u8]]) -> u64 {
        let mut hasher = SipHasher13::new_with_key(&self.0);
        let lengths = parts.iter().fold(0u128, |lengths, part| lengths << 16 | part.len() as u128 & 0xffff);
        hasher.write(&(lengths << 40 | u128::from(number) << 8 | u128::from(purpose)).to_le_bytes());
        parts.iter().for_each(|part| hasher.write(part));
        hasher.finish()
    }

    /// Identifies a server transaction (RFC 3261 17.2.3). An ACK or CANCEL gives `INVITE` as its
    /// method to find the INVITE's. Call-ID and CSeq stand in for the branch that RFC 2543 lacks.
    #[inline]
    pub(super) fn transaction_key(&self, message: &Message, via: &Via, method: &[u8]) -> u64 {
        let port = via.port.unwrap_or(0).to_le_bytes();
        self.mac(b't', message.cseq_number, &[via.branch, via.host, &port, message.call_id, method])
    }

    /// Covers everything that routing reads, so a request that returns with the same one is looping (RFC 5393).
    pub(super) fn loop_mark(&self, message: &Message, uri: &[u8], peer: &Peer) -> u32 {
        let settings = [peer.trusted.into(), peer.query.map_or(0, |query| 1 + query as u8), peer.mode as u8];
        // What a peer's URIs mean, where that is not the same for all.
        let reading = match peer.plan {
            _ if peer.reads.is_some() || !peer.rn_prefixes.is_empty() => &peer.name,
            plan => plan.map_or("", |plan| plan.country),
        };
        let parts =
            [uri, message.call_id, message.route, peer.tenant.as_bytes(), reading.as_bytes(), &settings];
        self.mac(b'l', message.cseq_number, &parts) as u32
    }

    pub(super) fn probe_key(&self, serial: u32, now_ms: u64) -> u64 {
        self.mac(b'p', serial, &[&now_ms.to_le_bytes()])
    }
}

/// Two flows of the largest kind and a MAC, padded to whole words.
type TokenBytes = ArrayVec<u8, 88>;

/// The two sides of a dialog. Its requests go only to these, so our Route cannot aim them elsewhere.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dialog {
    pub caller: Flow,
    pub callee: Flow,
}

impl Dialog {
    /// Writes our Record-Route rows: one, or where the sides know us differently one for each (RFC 5658).
    pub fn write_record_route(&self, out: &mut Out, secret: &Secret, call_id: &[u8], caller_tag: &[u8]) {
        let mut token = TokenBytes::new();
        write_flow(&self.caller, &mut token);
        write_flow(&self.callee, &mut token);
        while token.len() % 8 != 0 {
            token.push(0);
        }
        token.extend(secret.mac(b'r', 0, &[&token, call_id, caller_tag]).to_be_bytes());

        let is_double =
            (self.caller.transport, self.caller.local) != (self.callee.transport, self.callee.local);
        for side in [&self.callee, &self.caller].into_iter().take(1 + usize::from(is_double)) {
            out.put(if side.transport == Transport::Tls {
                "Record-Route: <sips:"
            } else {
                "Record-Route: <sip:"
            });
            out.put_address(side.local).put(match side.transport {
                Transport::Tcp => ";transport=tcp;lr;",
                Transport::Udp if is_double => ";transport=udp;lr;",
                _ => ";lr;",
            });
            out.put(FLOW_PARAM).put("=");
            for word in token.as_chunks().0 {
                out.put_hex(u64::from_be_bytes(*word));
            }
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
    ) -> Option<Flow> {
        let mut bytes = TokenBytes::new();
        for word in token.chunks(16) {
            bytes.try_extend_from_slice(&hex(word)?.to_be_bytes()).ok()?;
        }
        let (flows, mac) = bytes.split_last_chunk()?;
        let is_callers = |tag| secret.mac(b'r', 0, &[flows, call_id, tag]) == u64::from_be_bytes(*mac);
        let (caller, rest) = read_flow(flows)?;
        if is_callers(from_tag) { Some(read_flow(rest)?.0) } else { is_callers(to_tag).then_some(caller) }
    }
}

fn write_flow(flow: &Flow, token: &mut TokenBytes) {
    token.push(
        flow.transport as u8 | u8::from(flow.remote.is_ipv6()) << 4 | u8::from(flow.local.is_ipv6()) << 5,
    );
    token.extend(flow.listening_port.to_be_bytes());
    for address in [flow.remote, flow.local] {
        match address.ip() {
            IpAddr::V4(ip) => token.extend(ip.octets()),
            IpAddr::V6(ip) => token.extend(ip.octets()),
        }
        token.extend(address.port().to_be_bytes());
    }
}

fn read_flow(bytes: &[u8]) -> Option<(Flow, &[u8])> {
    let (&[kind, port @ ..], rest) = bytes.split_first_chunk::<3>()?;
    let (remote, rest) = read_address(rest, kind & 1 << 4 != 0)?;
    let (local, rest) = read_address(rest, kind & 1 << 5 != 0)?;
    let transport = *Transport::ALL.get(usize::from(kind & 15))?;
    Some((Flow { transport, remote, listening_port: u16::from_be_bytes(port), local }, rest))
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
