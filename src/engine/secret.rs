//! The router's secret key, and the To tags that stateless answers derive from it (RFC 3261 8.2.7).

use siphasher::sip::SipHasher13;

use crate::sip::{Message, Out};

/// The key of the hashes that others must not be able to predict.
#[derive(Clone, Copy)]
pub struct Secret(pub [u8; 16]);

impl Secret {
    /// Made from what a retransmission, its CANCEL and its ACK all carry, so that each gets the same tag.
    #[inline]
    pub(super) fn tag_for(&self, request: &Message) -> u64 {
        SipHasher13::new_with_key(&self.0).hash(request.call_id).wrapping_add(request.cseq_number.into())
    }

    /// Whether an ACK is for an answer that we gave without keeping anything.
    pub(super) fn is_our_tag(&self, tag: &[u8], ack: &Message) -> bool {
        Out::new(&mut [0; 16]).put_hex(self.tag_for(ack)).written() == tag
    }
}

impl std::fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("Secret")
    }
}
