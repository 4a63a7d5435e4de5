//! What a decision is asked about: a request, the peer that sent it, and the time.

use super::called_party::{read_callee, read_marks};
use super::{Network, Peer, Purpose, QueryPolicy, Remote, Transport};
use crate::number::Number;
use crate::sip::{Address, Message, Portability, Scheme, Subscriber, Uri, list_items};
use crate::snapshot::{Query, Timestamp};

#[derive(Clone, Copy, Debug)]
pub struct Call<'a> {
    pub peer: &'a Peer,
    pub uri: &'a Uri<'a>,
    /// The values of From and P-Asserted-Identity; empty if absent.
    pub from: &'a [u8],
    pub asserted_identity: &'a [u8],
    pub now: Timestamp,
    pub purpose: Purpose,
    pub remote: Remote<'a>,
}

impl<'a> Call<'a> {
    /// A new call with no caller.
    #[inline]
    pub fn new(peer: &'a Peer, uri: &'a Uri<'a>, now: Timestamp) -> Self {
        Self {
            peer,
            uri,
            from: &[],
            asserted_identity: &[],
            now,
            purpose: Purpose::NewCall,
            remote: Remote::Unasked,
        }
    }

    #[inline]
    pub fn of(request: &Message<'a>, peer: &'a Peer, uri: &'a Uri<'a>, now: Timestamp) -> Self {
        Self { from: request.from, asserted_identity: request.asserted_identity, ..Self::new(peer, uri, now) }
    }

    /// The number that is called, and the marks that come with it, whether or not they are trusted.
    pub fn callee(&self) -> Option<(Number, Portability<'a>)> {
        let (subscriber, mut marks) = (Subscriber::new(self.uri.user), Portability::default());
        let (prefixed_rn, number, _) = read_callee(&subscriber, self.peer)?;
        read_marks(&subscriber, prefixed_rn, &mut marks);
        Some((number, marks))
    }

    /// A trusted P-Asserted-Identity, else From.
    pub fn caller(&self) -> Option<Number> {
        let asserted = list_items(self.asserted_identity).filter(|_| self.peer.trusted);
        asserted.chain([self.from]).find_map(|address| self.peer.number_in(Address::parse(address)?.uri))
    }

    #[inline]
    pub(super) fn query_policy(&self, network: &Network) -> QueryPolicy {
        if self.purpose.rules().always_dips {
            QueryPolicy::Always
        } else {
            self.peer.query.unwrap_or(network.query)
        }
    }

    /// A lookup of `number` in the rows that this call's peer sees, whoever the caller is.
    #[inline]
    pub(super) fn query_for(&self, number: Number) -> Query<'a> {
        Query { number, now: self.now, tenant: self.peer.tenant.as_bytes(), caller: None }
    }

    /// A `sips:` call is never proxied in the clear.
    pub fn may_go_over(&self, transport: Transport) -> bool {
        self.uri.scheme != Scheme::Sips || transport == Transport::Tls
    }
}
