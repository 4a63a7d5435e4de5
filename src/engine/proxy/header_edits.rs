//! Which headers a message gains and loses on its way to one peer: by that peer's dialect, by the trust domain
//! (RFC 3325), by the Contact of a redirect that was followed, and by a rule that withholds the caller.

use std::sync::Arc;

use super::privacy;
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

impl HeaderEdits {
    /// Whether a redirect has asked for `Privacy: id`, as one of ours does to withhold a caller.
    fn adds_privacy(&self) -> bool {
        let rows = Headers::new(&self.from_redirect).filter(|row| is_same_header(row.name(), b"Privacy"));
        rows.flat_map(|row| row.value().split(|&byte| byte == b';'))
            .any(|value| value.trim_ascii().eq_ignore_ascii_case(b"id"))
    }
}

/// The edits for one message.
pub struct Screen<'a> {
    to: Option<&'a HeaderFilter>,
    /// `None` for a response.
    request: Option<&'a HeaderEdits>,
    is_from_outside: bool,
    hides_identity: bool,
    withholds_caller: bool,
    /// For a response to a caller that is withheld: the From that it sent.
    original_from: Option<&'a [u8]>,
}

impl<'a> Screen<'a> {
    /// `None` if the message passes as it is. `is_from_outside` is about the trust domain.
    #[inline]
    pub fn for_request(
        request: &Message,
        edits: Option<&'a HeaderEdits>,
        is_from_outside: bool,
        withholds_caller: bool,
    ) -> Option<Self> {
        (edits.is_some() || is_from_outside || withholds_caller).then(|| {
            let to = edits.and_then(|edits| edits.filter.as_deref());
            let is_private = || {
                withholds_caller
                    || request.asks_for_private_identity()
                    || edits.is_some_and(HeaderEdits::adds_privacy)
            };
            let hides_identity = to.is_some_and(|to| to.is_outside_trust_domain) && is_private();
            Self {
                to,
                request: edits,
                is_from_outside,
                hides_identity,
                withholds_caller,
                original_from: None,
            }
        })
    }

    #[inline]
    pub fn for_response(
        response: &Message,
        to: Option<&'a HeaderFilter>,
        is_from_outside: bool,
        original_from: Option<&'a [u8]>,
    ) -> Option<Self> {
        (to.is_some() || is_from_outside || original_from.is_some()).then(|| {
            let hides_identity =
                to.is_some_and(|to| to.is_outside_trust_domain) && response.asks_for_private_identity();
            Self {
                to,
                request: None,
                is_from_outside,
                hides_identity,
                withholds_caller: false,
                original_from,
            }
        })
    }

    /// Whether [`Self::write_added`] writes another row in its place.
    pub fn rewrites(&self, header: &Header) -> bool {
        self.withholds_caller && privacy::is_rewritten(header.name())
            || self.original_from.is_some() && is_same_header(header.name(), b"From")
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

    pub fn write_added(&self, out: &mut Out, message: &Message) {
        if self.withholds_caller {
            privacy::write_rows(out, message);
        } else if let Some(from) = self.original_from {
            out.put("From: ").put_value(from, true).put("\r\n");
        }
        let Some(edits) = self.request else { return };
        let from_dialect = Headers::new(&edits.from_dialect).filter(|header| !self.hides(header.name()));
        for header in Headers::new(&edits.from_redirect)
            .filter(|header| !self.keeps_from_peer(header.name()))
            .chain(from_dialect)
            .filter(|header| !self.rewrites(header))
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
        // Identity (RFC 8225) and P-Charge-Info (RFC 8496) hold the caller's number too.
        self.hides_identity && identities.iter().any(|identity| is_same_header(name, identity.as_bytes()))
            || self.withholds_caller
                && (privacy::reveals_caller(name)
                    || self.hides_identity
                        && [&b"Identity"[..], b"P-Charge-Info"].iter().any(|own| is_same_header(name, own)))
    }
}
