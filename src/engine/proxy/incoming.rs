//! A request that is well formed, with what the proxy has read of it.

use super::forward::RouteEdit;
use super::in_dialog;
use super::targets::Attempt;
use crate::engine::Secret;
use crate::engine::request::Request;
use crate::route::{Peer, Purpose, Remote, Routing};
use crate::sip::{Method, Uri};

pub struct Incoming<'a> {
    pub request: &'a Request<'a>,
    pub method: Method,
    pub uri: &'a Uri<'a>,
    pub uri_text: &'a [u8],
    pub peer: &'a Peer,
    /// False for a peer that only takes calls from us.
    pub may_call: bool,
    pub remote: Remote<'a>,
    pub key: u64,
}

impl Incoming<'_> {
    pub fn purpose(&self) -> Purpose {
        if self.request.received_to_tag.is_none() { Purpose::NewCall } else { Purpose::Dialog }
    }

    /// Its next hop, if it has our valid Route.
    pub fn in_dialog(&self, routing: &Routing, secret: &Secret) -> Option<(Attempt, RouteEdit)> {
        let (message, to_tag) = (self.request.message, self.request.received_to_tag?);
        in_dialog::next_hop(routing, secret, message, self.uri_text, self.uri, to_tag)
    }
}
