//! Which headers a message gains and loses on its way to one peer: by that peer's dialect, by the trust domain
//! (RFC 3325), and by the Contact of a redirect that was followed.

use std::sync::Arc;

use crate::route::HeaderFilter;
use crate::sip::{Header, Headers, Message, Out, is_same_header};

/// What one next hop's copies of a request differ by.
#[derive(Clone, Debug, Default)]
pub struct HeaderEdits {
    pub filter: Option<Arc<HeaderFilter>>,
    /// Whole rows, from the dialect's `headers`.
    pub from_dialect: Box<[u8]>,
    /// Whole rows, from a redirect.
    pub from_redirect: Box<[u8]>,
}

/// The edits for one message.
pub struct Screen<'a> {
    to: Option<&'a HeaderFilter>,
    /// `None` for a response.
    request: Option<&'a HeaderEdits>,
    is_from_outside: bool,
    hides_identity: bool,
}

impl<'a> Screen<'a> {
    /// `None` if the message passes as it is. `is_from_outside` is about the trust domain.
    #[inline]
    pub fn for_request(
        request: &Message,
        edits: Option<&'a HeaderEdits>,
        is_from_outside: bool,
    ) -> Option<Self> {
        (edits.is_some() || is_from_outside).then(|| Self {
            request: edits,
            ..Self::new(request, edits.and_then(|edits| edits.filter.as_deref()), is_from_outside)
        })
    }

    #[inline]
    pub fn for_response(
        response: &Message,
        to: Option<&'a HeaderFilter>,
        is_from_outside: bool,
    ) -> Option<Self> {
        (to.is_some() || is_from_outside).then(|| Self::new(response, to, is_from_outside))
    }

    fn new(message: &Message, to: Option<&'a HeaderFilter>, is_from_outside: bool) -> Self {
        let hides_identity =
            to.is_some_and(|to| to.is_outside_trust_domain) && message.asks_for_private_identity();
        Self { to, request: None, is_from_outside, hides_identity }
    }

    /// Whether a row that the message came with is left out.
    pub fn drops(&self, header: &Header) -> bool {
        let name = header.name();
        // A call may rightly have several Identity headers (RFC 8224 4).
        let replaces = |new: Header| {
            is_same_header(new.name(), name)
                && (!is_same_header(name, b"Identity") || new.value() == header.value())
        };
        self.is_from_outside && is_same_header(name, b"P-Asserted-Identity")
            || self.keeps_from_peer(name)
            || self.request.is_some_and(|edits| Headers::new(&edits.from_redirect).any(replaces))
    }

    pub fn count_dropped(&self, message: &Message) -> u64 {
        Headers::new(message.headers).filter(|header| self.drops(header)).count() as u64
    }

    pub fn write_added(&self, out: &mut Out) {
        let Some(edits) = self.request else { return };
        let from_dialect = Headers::new(&edits.from_dialect).filter(|header| !self.hides(header.name()));
        for header in Headers::new(&edits.from_redirect)
            .filter(|header| !self.keeps_from_peer(header.name()))
            .chain(from_dialect)
        {
            out.put(header.row);
        }
    }

    fn keeps_from_peer(&self, name: &[u8]) -> bool {
        self.hides(name)
            || self.to.is_some_and(|to| to.removes(name) || self.request.is_some() && to.replaces(name))
    }

    fn hides(&self, name: &[u8]) -> bool {
        let identities = ["P-Asserted-Identity", "P-Preferred-Identity", "Remote-Party-ID"];
        self.hides_identity && identities.iter().any(|identity| is_same_header(name, identity.as_bytes()))
    }
}
