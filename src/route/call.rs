//! What a decision is asked about: a request, the peer that sent it, and the time.

use super::called_party::read_called_party;
use super::{Network, Peer, Purpose, QueryPolicy, Remote, Transport};
use crate::number::Number;
use crate::sip::{Address, Message, Portability, Scheme, Subscriber, Uri, list_items, unescaped};
use crate::snapshot::{Query, Timestamp};

#[derive(Clone, Copy, Debug)]
pub struct Call<'a> {
    pub peer: &'a Peer,
    pub uri: &'a Uri<'a>,
    /// The values of To, From and P-Asserted-Identity; empty if absent.
    pub to: &'a [u8],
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
            to: &[],
            from: &[],
            asserted_identity: &[],
            now,
            purpose: Purpose::NewCall,
            remote: Remote::Unasked,
        }
    }

    #[inline]
    pub fn of(request: &Message<'a>, peer: &'a Peer, uri: &'a Uri<'a>, now: Timestamp) -> Self {
        Self {
            to: request.to,
            from: request.from,
            asserted_identity: request.asserted_identity,
            ..Self::new(peer, uri, now)
        }
    }

    /// The number that is called, and the marks that come with it, whether or not they are trusted.
    pub fn callee(&self) -> Option<(Number, Portability<'a>)> {
        let ((called, unread), mut marks) =
            (read_called_party(self.uri.user, self.to, self.peer)?, Portability::default());
        unread.read_into(&mut marks);
        Some((called.number, marks))
    }

    pub fn is_to_a_short_code(&self) -> bool {
        read_called_party(self.uri.user, self.to, self.peer).is_some_and(|(called, _)| called.is_short_code)
    }

    /// A trusted P-Asserted-Identity, else From.
    pub fn caller(&self) -> Option<Number> {
        self.in_identities(|uri| self.peer.number_in(uri))
    }

    /// For a call with no [`Self::caller`]: what starts as a number does, but has too many digits or other characters.
    pub fn unreadable_caller(&self) -> Option<&'a [u8]> {
        self.in_identities(|uri| {
            let text = Subscriber::new(Uri::parse(uri).ok()?.user).number;
            unescaped(text)
                .next()
                .is_some_and(|first| first.is_ascii_digit() || b"+*#(".contains(&first))
                .then_some(text)
        })
    }

    /// The first that `read` finds in the URIs that name the caller.
    #[inline]
    fn in_identities<T>(&self, read: impl Fn(&'a [u8]) -> Option<T>) -> Option<T> {
        let read = |address| read(Address::parse(address)?.uri);
        let is_believed =
            !self.asserted_identity.is_empty() && self.peer.trusted && !self.peer.is_outside_trust_domain();
        is_believed
            .then(|| list_items(self.asserted_identity).find_map(read))
            .flatten()
            .or_else(|| read(self.from))
    }

    #[inline]
    pub(super) fn query_policy(&self, network: &Network) -> QueryPolicy {
        if self.purpose.effects().always_dips {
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

    /// The same, for this call's caller, which is read only if some row depends on it.
    #[inline]
    pub(super) fn query_for_callee(&self, number: Number, has_caller_rows: bool) -> Query<'a> {
        Query { caller: if has_caller_rows { self.caller() } else { None }, ..self.query_for(number) }
    }

    /// A `sips:` call is never proxied in the clear.
    pub fn may_go_over(&self, transport: Transport) -> bool {
        self.uri.scheme != Scheme::Sips || transport == Transport::Tls
    }
}
