//! The proxy's keyed hashes: transaction keys, loop marks and probe keys.

use std::hash::Hasher;

use siphasher::sip::SipHasher13;

use crate::engine::Secret;
use crate::route::Peer;
use crate::sip::{Message, Via};

impl Secret {
    /// Each purpose has its own first byte, and each part its length, so no two inputs run together.
    #[inline]
    pub(super) fn mac(&self, purpose: u8, number: u32, parts: &[&[u8]]) -> u64 {
        let mut hasher = SipHasher13::new_with_key(&self.0);
        let lengths = parts.iter().fold(0u128, |lengths, part| lengths << 16 | part.len() as u128 & 0xffff);
        hasher.write(&(lengths << 40 | u128::from(number) << 8 | u128::from(purpose)).to_le_bytes());
        parts.iter().for_each(|part| hasher.write(part));
        hasher.finish()
    }

    /// Identifies a server transaction (RFC 3261 17.2.3). An ACK or CANCEL gives `INVITE` as its
    /// method to find the INVITE's. Call-ID and CSeq stand in for the branch that RFC 2543 lacks.
    #[inline]
    pub(super) fn transaction_key(&self, message: &Message, via: &Via, method: &[u8]) -> u64 {
        let port = via.port.unwrap_or(0).to_le_bytes();
        self.mac(b't', message.cseq_number, &[via.branch, via.host, &port, message.call_id, method])
    }

    /// Covers everything that routing reads, so a request that returns with the same one is looping (RFC 5393).
    pub(super) fn loop_mark(&self, message: &Message, uri: &[u8], peer: &Peer) -> u32 {
        let settings = [peer.trusted.into(), peer.query.map_or(0, |query| 1 + query as u8), peer.mode as u8];
        // What a peer's URIs mean, where that is not the same for all.
        let reading = match peer.plan {
            _ if peer.reads.is_some() || !peer.rn_prefixes.is_empty() => &peer.name,
            plan => plan.map_or("", |plan| plan.country),
        };
        let parts =
            [uri, message.call_id, message.route, peer.tenant.as_bytes(), reading.as_bytes(), &settings];
        self.mac(b'l', message.cseq_number, &parts) as u32
    }

    pub(super) fn probe_key(&self, serial: u32, now_ms: u64) -> u64 {
        self.mac(b'p', serial, &[&now_ms.to_le_bytes()])
    }
}
