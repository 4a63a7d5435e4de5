//! The Route headers that a trusted peer puts in a new request (RFC 3261 16.4), as an S-CSCF does to get the call
//! back from an application server. Anyone else's are dropped: they could have the next hop relay it anywhere.

use std::net::SocketAddr;
use std::sync::Arc;

use super::forward::RouteEdit;
use super::in_dialog::plain_uri;
use super::send::Sender;
use super::targets::{Attempt, MAX_ATTEMPTS, Planner};
use crate::route::{Call, Decision, Flow, Hop, Peer, Transport};
use crate::sip::{HeaderKind, Message, Uri};

/// The Routes that go on. `arrival` is the flow that the request came over.
#[inline]
pub fn kept_routes(sender: &Sender, request: &Message, peer: &Peer, arrival: &Flow) -> RouteEdit {
    if request.route.is_empty() || !peer.trusted {
        return RouteEdit::default();
    }
    let routes = || request.values(HeaderKind::Route);
    // The first led the request here, so it is ours by whatever name, unless it is plainly a peer's.
    let is_ours = |&(at, route): &(usize, &[u8])| {
        plain_uri(route).is_none_or(|(_, uri)| {
            names_us(sender, &uri, arrival) || at == 0 && places(sender, &uri, peer, arrival).is_empty()
        })
    };
    let first = routes().enumerate().take_while(is_ours).count();
    // A strict router would take the Request-URI's place, and with it that of the dip.
    let is_loose =
        routes().nth(first).and_then(plain_uri).is_some_and(|(_, uri)| uri.params.named("lr").is_some());
    RouteEdit { kept: first..if is_loose { routes().count() } else { first }, appended_uri: None }
}

/// Whether a URI has one of our addresses and ports, as bound or as advertised.
fn names_us(sender: &Sender, uri: &Uri, arrival: &Flow) -> bool {
    let named = uri.address(Transport::of(uri).unwrap_or_default().default_port());
    sender.addresses.0.iter().map(|listener| listener.address).any(|own| {
        let own =
            if own.ip().is_unspecified() { SocketAddr::new(arrival.local.ip(), own.port()) } else { own };
        named == Some(own) || sender.routing.policy.advertised.names(uri, own)
    })
}

/// Where a URI leads, if that is to a peer: its `to` addresses, or else one address in its `from`.
fn places<'a>(
    sender: &Sender<'a>,
    uri: &Uri,
    caller: &Peer,
    arrival: &Flow,
) -> Vec<(&'a Peer, Flow, Option<&'a Arc<Hop>>)> {
    let routing = sender.routing;
    let at_hop = |hop: &'a Arc<Hop>| Some((routing.policy.peers.get(hop.peer)?, hop.flow, Some(hop)));
    let hops: Vec<_> = routing.hops.named_by(uri).into_iter().filter_map(at_hop).take(MAX_ATTEMPTS).collect();
    let in_from = || {
        let transport = Transport::of(uri).filter(|&transport| transport != Transport::Tls)?;
        let is_callers_name =
            caller.from_names.iter().any(|(name, _)| uri.host.eq_ignore_ascii_case(name.as_bytes()));
        let by_name = is_callers_name
            .then(|| SocketAddr::new(arrival.remote.ip(), uri.port.unwrap_or(transport.default_port())));
        let remote = uri.address(transport.default_port()).or(by_name)?;
        let peer = routing.peer_named(remote, arrival.remote.ip())?;
        let local = sender.addresses.choose((transport, remote), peer.send_from, Some(arrival.local.ip()))?;
        Some((peer, Flow { transport, remote, listening_port: remote.port(), local }, None))
    };
    if hops.is_empty() { in_from().into_iter().collect() } else { hops }
}

impl Planner {
    /// The attempts at the peer that the next Route names. With none, the call takes our own routes.
    #[inline(never)]
    pub fn follow_route(
        &mut self,
        sender: &Sender,
        call: &Call,
        decision: &Decision,
        request: &Message,
        arrival: &Flow,
    ) -> Vec<Attempt> {
        let next = kept_routes(sender, request, call.peer, arrival).kept.next();
        let Some((_, uri)) = next.and_then(|at| plain_uri(request.values(HeaderKind::Route).nth(at)?)) else {
            return Vec::new();
        };
        let usable = places(sender, &uri, call.peer, arrival)
            .into_iter()
            .filter(|(_, flow, _)| call.may_go_over(flow.transport));
        let attempt = |(peer, flow, hop): (&Peer, Flow, Option<&Arc<Hop>>)| {
            let mut out = self.scratch();
            call.write_request_uri(&mut out, decision, peer, None);
            let mut attempt =
                Attempt { hop: hop.cloned(), ..Attempt::over(flow, Some(peer), out.written().into()) };
            self.add_headers(std::slice::from_mut(&mut attempt), peer, call, decision);
            attempt
        };
        usable.map(attempt).collect()
    }
}
