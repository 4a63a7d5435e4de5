//! The next hop of a request inside a dialog, which our Record-Route gives.

use std::net::SocketAddr;

use super::forward::RouteEdit;
use super::record_route::Dialog;
use super::targets::Attempt;
use crate::engine::Secret;
use crate::route::{Flow, Peer, Routing, Transport};
use crate::sip::{Address, HeaderKind, Message, Uri};

/// Whether a request carries what looks like our Record-Route, as its top Route or, after a strict router, its URI.
pub fn has_our_token(request: &Message, uri: Option<&Uri>) -> bool {
    uri.is_some_and(|uri| Dialog::token_in(uri).is_some())
        || request.top_route().is_some_and(|route| route_token(route).is_some())
}

fn route_token(route: &[u8]) -> Option<&[u8]> {
    Dialog::token_in(&Uri::parse(Address::parse(route)?.uri).ok()?)
}

/// RFC 3261 16.4 and 16.6 for a request inside a dialog. `None` unless it has our valid Route.
pub fn next_hop(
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
    let (token, (mut flow, withheld)) = match Dialog::token_in(uri).and_then(verified) {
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
    (!routes.is_full()).then(|| {
        (Attempt { hop, is_trusted: false, withheld, ..Attempt::over(flow, peer, target.into()) }, edit)
    })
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
