//! Says once what a peer's packet is, and so which server gets it.

use super::proxy::has_our_token;
use super::source::Source;
use super::{Counter, Packet, Protocol};
use crate::sip::{Address, Message, Method, StartLine, Uri};

pub enum Class<'m> {
    /// It needs no answer, and is only counted.
    Ignored(Counter),
    Enum,
    /// A SIP request that is answered statelessly.
    Redirect(&'m Message<'m>),
    /// A SIP request or response of a proxied call.
    Proxy(&'m Message<'m>),
}

/// A SIP packet is parsed into `room`. `may_be_proxied` is false for a router that only redirects.
#[inline]
pub fn classify<'a: 'm, 'm>(
    source: Source,
    packet: &Packet<'a>,
    may_be_proxied: bool,
    room: &'m mut Option<Message<'a>>,
) -> Class<'m> {
    if packet.local.protocol == Protocol::Enum {
        return Class::Enum;
    }
    // ACKs are half of all packets, and none is ever answered, so a redirect server need not parse them.
    if !may_be_proxied && packet.bytes.starts_with(b"ACK ") {
        return Class::Ignored(Counter::Ack);
    }
    let message = room.insert(Message::EMPTY);
    if !message.read(packet.bytes) {
        let is_keep_alive = packet.bytes.iter().all(|&byte| byte == 0 || byte.is_ascii_whitespace());
        return Class::Ignored(if is_keep_alive { Counter::KeepAlive } else { Counter::NotSip });
    }
    match message.start {
        _ if may_be_proxied && is_for_the_proxy(source, message) => Class::Proxy(message),
        StartLine::Request { method: Method::Ack, .. } => Class::Ignored(Counter::Ack),
        StartLine::Request { method: Method::Cancel, .. } => Class::Ignored(Counter::Cancel),
        StartLine::Request { .. } => Class::Redirect(message),
        StartLine::Response { .. } => Class::Ignored(Counter::StrayResponse),
    }
}

/// A peer that we redirect for can still be the far end of a call that we proxy.
fn is_for_the_proxy(source: Source, message: &Message) -> bool {
    match message.start {
        // Its INVITE may have been proxied before a reload changed the peer's mode.
        StartLine::Request { method: Method::Cancel, .. } => true,
        StartLine::Request { uri, .. } if source.may_call && !source.peer.is_proxied() => {
            has_our_token(message, Uri::parse(uri).ok().as_ref())
                && Address::parse(message.to).is_some_and(|to| to.tag().is_some())
        }
        _ => true,
    }
}
