//! Which peer a packet is from.

use super::{Packet, Protocol};
use crate::route::{Peer, Remote, Routing};

#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub peer: &'a Peer,
    /// False for a peer that is known only by its `to`. It may respond and send inside a dialog, but not call.
    pub may_call: bool,
    /// Anything but `Unasked` for a packet that has waited for a remote dip.
    pub remote: Remote<'a>,
}

impl<'a> Source<'a> {
    /// `None` if no peer has the packet's source address.
    #[inline]
    pub fn of(routing: &'a Routing, packet: &Packet, remote: Remote<'a>) -> Option<Self> {
        match routing.sender(packet.source) {
            Some(peer) => Some(Self { peer, may_call: true, remote }),
            None if packet.local.protocol == Protocol::Enum => None,
            None => routing.next_hop_at(packet.source).map(|peer| Self { peer, may_call: false, remote }),
        }
    }
}
