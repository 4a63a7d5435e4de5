//! Where a request goes: the attempts that a routing decision gives, and the next hop inside a dialog.

use std::net::SocketAddr;
use std::sync::Arc;

use super::forward::RouteEdit;
use super::header_edits::{HeaderEdits, Screen};
use super::tokens::Dialog;
use crate::engine::Secret;
use crate::route::{Call, Decision, Flow, Hop, Peer, Route, Routing, Transport};
use crate::sip::{Address, HeaderKind, MAX_MESSAGE_BYTES, Message, Out, Uri};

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
    /// `None` if it gets the headers as they came.
    pub edits: Option<Box<HeaderEdits>>,
}

impl Attempt {
    pub fn is_in_service(&self, now_ms: u64) -> bool {
        self.hop.as_ref().is_none_or(|hop| hop.health.is_in_service(now_ms))
    }

    pub fn is_same_as(&self, other: &Self) -> bool {
        self.flow == other.flow && self.uri == other.uri
    }

    pub fn at(hop: &Arc<Hop>, peer: &Peer, uri: Box<[u8]>) -> Self {
        Self { hop: Some(Arc::clone(hop)), ..Self::over(hop.flow, Some(peer), uri) }
    }

    #[inline]
    pub fn over(flow: Flow, peer: Option<&Peer>, uri: Box<[u8]>) -> Self {
        let filter = peer.and_then(|peer| peer.header_filter.clone());
        Self {
            flow,
            hop: None,
            uri,
            is_trusted: peer.is_some_and(|peer| peer.trusted),
            may_move_to_tcp: peer.is_some_and(|peer| !peer.large_over_udp),
            edits: filter
                .map(|filter| Box::new(HeaderEdits { filter: Some(filter), ..HeaderEdits::default() })),
        }
    }

    #[inline]
    pub fn screen(&self, request: &Message, is_from_outside: bool) -> Option<Screen<'_>> {
        Screen::for_request(request, self.edits.as_deref(), is_from_outside)
    }

    pub fn is_outside_trust_domain(&self) -> bool {
        self.edits
            .as_ref()
            .and_then(|edits| edits.filter.as_ref())
            .is_some_and(|filter| filter.is_outside_trust_domain)
    }

    /// What it holds on the heap.
    pub fn bytes(&self) -> usize {
        self.uri.len()
            + self.edits.as_ref().map_or(0, |edits| {
                size_of::<HeaderEdits>() + edits.from_dialect.len() + edits.from_redirect.len()
            })
    }
}

/// A 3xx's Contact that has to be routed, as if the peer that gave it had sent the call.
#[derive(Debug)]
pub struct Contact {
    pub uri: Box<[u8]>,
    pub redirector: SocketAddr,
    /// Whole rows for the request that follows it.
    pub headers: Box<[u8]>,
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

    /// Gives attempts at one peer the `headers` of its dialect.
    #[inline]
    pub fn add_headers(&mut self, attempts: &mut [Attempt], peer: &Peer, call: &Call, decision: &Decision) {
        for edits in attempts.iter_mut().filter_map(|attempt| attempt.edits.as_mut()) {
            let mut out = self.scratch();
            peer.dialect().write_headers(&mut out, call.uri, decision, peer.plan);
            edits.from_dialect = out.written().into();
        }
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
                call.write_request_uri(&mut out, decision, peer, Some(&hop.target));
                // An overlong one makes an overlong request, which is refused as such.
                attempts.push(Attempt::at(hop, peer, out.written().into()));
            }
            self.add_headers(&mut attempts[first..], peer, call, decision);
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
    let peer = routing.peer_at(flow.remote);
    if let Some(named) = peer.and_then(|peer| own_address_in(&next, peer, &flow, routing)) {
        (flow.remote, flow.listening_port) = (named, named.port());
    }
    let hop = routing.hops.at(flow.remote).first().cloned();
    (!routes.is_full())
        .then(|| (Attempt { hop, is_trusted: false, ..Attempt::over(flow, peer, target.into()) }, edit))
}

/// The far side may name another address for the dialog, but only one that is in its own `to` or `from`.
fn own_address_in(next: &Uri, peer: &Peer, flow: &Flow, routing: &Routing) -> Option<SocketAddr> {
    let named = next
        .address(flow.transport.default_port())
        .filter(|&named| named != flow.remote && named != flow.local)?;
    let is_reachable = match flow.transport {
        Transport::Udp => true,
        // A host is best reached on the connection that it has.
        _ if named.ip() == flow.remote.ip() => false,
        Transport::Tcp => true,
        // Only a `to` says whose certificate to expect.
        Transport::Tls => routing.hops.at(named).iter().any(|hop| hop.flow.transport == Transport::Tls),
    };
    let is_its_own =
        || routing.peer_named(named, flow.remote.ip()).is_some_and(|other| std::ptr::eq(other, peer));
    let is_same_way = Transport::of(next) == Some(flow.transport) && named.is_ipv4() == flow.remote.is_ipv4();
    (is_reachable && is_same_way && !peer.force_rport && is_its_own()).then_some(named)
}

/// A Route value's URI, in the form that may stand in a request line.
pub fn plain_uri(route: &[u8]) -> Option<(&[u8], Uri<'_>)> {
    let text = Address::parse(route)?.uri;
    Uri::parse(text).ok().map(|uri| (uri.without_headers(text), uri))
}
