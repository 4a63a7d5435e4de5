//! Where a request goes: the attempts that a routing decision gives.

use std::net::SocketAddr;
use std::sync::Arc;

use super::header_edits::{HeaderEdits, Screen};
use super::privacy::Withheld;
use crate::route::{Call, Decision, Flow, Hop, Peer, Routing};
use crate::sip::{MAX_MESSAGE_BYTES, Message, Out};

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
    pub withheld: Withheld,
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
            withheld: Withheld::Nobody,
            edits: filter
                .map(|filter| Box::new(HeaderEdits { filter: Some(filter), ..HeaderEdits::default() })),
        }
    }

    #[inline]
    pub fn screen(&self, request: &Message, is_from_outside: bool) -> Option<Screen<'_>> {
        Screen::for_request(
            request,
            self.edits.as_deref(),
            is_from_outside,
            self.withheld == Withheld::Sender,
        )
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
        if peer.header_filter.is_some() {
            let mut out = self.scratch();
            peer.dialect().write_headers(&mut out, call.uri, decision, peer.plan);
            for edits in attempts.iter_mut().filter_map(|attempt| attempt.edits.as_mut()) {
                edits.from_dialect = out.written().into();
            }
        }
    }

    /// Adds the hops of a decision's route in the order tried. `call_hash` settles the order within a peer.
    pub fn add_route(
        &mut self,
        attempts: &mut Vec<Attempt>,
        routing: &Routing,
        call: &Call,
        decision: &Decision,
        call_hash: u64,
    ) {
        for (id, peer) in decision.via().iter().filter_map(|&id| Some((id, routing.policy.peers.get(id)?))) {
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
