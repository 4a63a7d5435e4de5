//! Where a request goes: the attempts that a routing decision gives, and the next hop inside a dialog.

use std::net::SocketAddr;
use std::sync::Arc;

use super::forward::RouteEdit;
use super::tokens::Dialog;
use crate::engine::Secret;
use crate::route::{Call, Decision, Flow, Hop, Peer, Route, Routing, Transport};
use crate::sip::{Address, DEFAULT_PORT, HeaderKind, MAX_MESSAGE_BYTES, Message, Out, Scheme, Uri};

/// The most next hops that one request is tried at, redirects included.
pub const MAX_ATTEMPTS: usize = 16;

#[derive(Clone, Debug)]
pub struct Attempt {
    pub flow: Flow,
    /// `None` inside a dialog, unless the address is a peer's `to`.
    pub hop: Option<Arc<Hop>>,
    pub uri: Box<[u8]>,
    /// A 3xx from it is followed.
    pub is_trusted: bool,
    /// A large request goes to it over TCP.
    pub may_move_to_tcp: bool,
}

impl Attempt {
    pub fn is_in_service(&self, now_ms: u64) -> bool {
        self.hop.as_ref().is_none_or(|hop| hop.health.is_in_service(now_ms))
    }

    pub fn is_same_as(&self, other: &Self) -> bool {
        self.flow == other.flow && self.uri == other.uri
    }

    pub fn at(hop: &Arc<Hop>, peer: &Peer, uri: Box<[u8]>) -> Self {
        Self {
            flow: hop.flow,
            hop: Some(Arc::clone(hop)),
            uri,
            is_trusted: peer.trusted,
            may_move_to_tcp: !peer.large_over_udp,
        }
    }
}

/// A 3xx's Contact that has to be routed, as if the peer that gave it had sent the call.
#[derive(Debug)]
pub struct Contact {
    pub uri: Box<[u8]>,
    pub redirector: SocketAddr,
}

/// Holds the buffers that planning writes in.
#[derive(Debug, Default)]
pub struct Planner {
    scratch: Vec<u8>,
    /// The last plan's part of a call record; empty if its call gets none.
    pub description: Vec<u8>,
}

impl Planner {
    pub fn scratch(&mut self) -> Out<'_> {
        self.scratch.resize(MAX_MESSAGE_BYTES, 0);
        Out::new(&mut self.scratch)
    }

    /// Adds a route's hops in the order tried. `call_hash` settles the order within a peer.
    pub fn add_route(
        &mut self,
        attempts: &mut Vec<Attempt>,
        routing: &Routing,
        route: &Route,
        call: &Call,
        decision: &Decision,
        call_hash: u64,
    ) {
        for (id, peer) in route.via.iter().filter_map(|&id| Some((id, routing.policy.peers.get(id)?))) {
            let first = attempts.len();
            for hop in routing.hops.of(id).iter().filter(|hop| call.may_go_over(hop.flow.transport)) {
                let mut out = self.scratch();
                call.write_request_uri(&mut out, decision, peer, &hop.target);
                // An overlong one makes an overlong request, which is refused as such.
                attempts.push(Attempt::at(hop, peer, out.written().into()));
            }
            if attempts.len() > first + 1 {
                attempts[first..]
                    .sort_by_cached_key(|attempt| attempt.hop.as_ref().map(|hop| hop.rank(call_hash)));
            }
            if attempts.len() >= 4 * MAX_ATTEMPTS {
                break;
            }
        }
    }
}

/// Whether a request carries what looks like our Record-Route, as its top Route or, after a strict router, its URI.
pub fn is_routed_through_us(request: &Message, uri: Option<&Uri>) -> bool {
    uri.is_some_and(|uri| Dialog::token_in(uri).is_some())
        || request.top_route().is_some_and(|route| route_token(route).is_some())
}

fn route_token(route: &[u8]) -> Option<&[u8]> {
    Dialog::token_in(&Uri::parse(Address::parse(route)?.uri).ok()?)
}

/// RFC 3261 16.4 and 16.6 for a request inside a dialog. `None` unless it has our valid Route.
pub fn in_dialog(
    routing: &Routing,
    secret: &Secret,
    request: &Message,
    uri_text: &[u8],
    uri: &Uri,
    to_tag: &[u8],
) -> Option<(Attempt, RouteEdit)> {
    // Longer than any real route set, and short enough to keep on the stack.
    let routes: arrayvec::ArrayVec<&[u8], 64> = request.values(HeaderKind::Route).take(64).collect();
    // A next hop could take an empty tag for none, and start a call that we have not routed.
    let from_tag = Address::parse(request.from).filter(|_| !to_tag.is_empty())?.tag().unwrap_or_default();
    let verified =
        |token| Some((token, Dialog::destination(token, secret, request.call_id, from_tag, to_tag)?));
    let mut edit = RouteEdit { kept: 0..routes.len(), appended_uri: None };
    let mut target = uri.without_headers(uri_text);
    let (token, mut flow) = match Dialog::token_in(uri).and_then(verified) {
        // A strict router has put our Record-Route in the Request-URI, and the real one last.
        Some(ours) => {
            edit.kept.end = routes.len().checked_sub(1)?;
            target = plain_uri(routes[edit.kept.end])?.0;
            ours
        }
        None => {
            edit.kept.start = 1;
            verified(route_token(routes.first()?)?)?
        }
    };
    // The second of a double Record-Route. Another token of ours is a spiral, and stays.
    if routes[edit.kept.clone()]
        .first()
        .is_some_and(|route| route_token(route).is_some_and(|next| next.eq_ignore_ascii_case(token)))
    {
        edit.kept.start += 1;
    }

    let next = match routes[edit.kept.clone()].first() {
        Some(route) => {
            let (text, next) = plain_uri(route)?;
            if next.params.named("lr").is_none() {
                edit.appended_uri = Some(std::mem::replace(&mut target, text).into());
                edit.kept.start += 1;
            }
            next
        }
        None => Uri::parse(target).ok()?,
    };
    // The far side may name another address for the dialog, but only one of its own: another port, or one of its `to`.
    let peer = routing.peer_at(flow.remote);
    let is_udp = next.scheme == Scheme::Sip
        && next
            .params
            .named("transport")
            .is_none_or(|named| named.value.is_some_and(|name| name.eq_ignore_ascii_case(b"udp")));
    if let Some(named) = next.address(DEFAULT_PORT).filter(|_| flow.transport == Transport::Udp && is_udp)
        && named != flow.local
        && let Some(peer) = peer.filter(|peer| !peer.force_rport)
        && (named.ip() == flow.remote.ip()
            || named.is_ipv4() == flow.remote.is_ipv4() && !routing.hops.at(named).is_empty())
        && routing.peer_at(named).is_some_and(|other| std::ptr::eq(other, peer))
    {
        (flow.remote, flow.listening_port) = (named, named.port());
    }
    let hop = routing.hops.at(flow.remote).first().cloned();
    Some((
        Attempt {
            flow,
            hop,
            uri: target.into(),
            is_trusted: false,
            may_move_to_tcp: peer.is_some_and(|peer| !peer.large_over_udp),
        },
        edit,
    ))
    .filter(|_| !routes.is_full())
}

/// A Route value's URI, in the form that may stand in a request line.
fn plain_uri(route: &[u8]) -> Option<(&[u8], Uri<'_>)> {
    let text = Address::parse(route)?.uri;
    Uri::parse(text).ok().map(|uri| (uri.without_headers(text), uri))
}
