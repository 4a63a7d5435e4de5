//! The branch parameter of the proxy's Via, which names one of its client transactions.

use super::base32;
use crate::sip::Out;

const COOKIE: &[u8] = b"z9hG4bK";

/// Which client transaction a message belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BranchId {
    /// The server transaction's key, which only we can compute.
    pub key: u64,
    /// Which of its attempts.
    pub index: u8,
    pub loop_mark: u32,
}

impl BranchId {
    pub fn write(&self, out: &mut Out) {
        let bits = u128::from(self.key) << 40 | u128::from(self.loop_mark) << 8 | u128::from(self.index);
        base32::write(out.put(COOKIE), &bits.to_be_bytes()[3..]);
    }

    #[inline]
    pub fn parse(branch: &[u8]) -> Option<Self> {
        let [key @ .., a, b, c, d, index] =
            base32::read::<13>(branch.strip_prefix(COOKIE)?)?.into_inner().ok()?;
        Some(Self { key: u64::from_be_bytes(key), index, loop_mark: u32::from_be_bytes([a, b, c, d]) })
    }

    /// That of a request of ours, from as much of its start as an ICMP error quotes.
    pub fn in_quoted(request: &[u8]) -> Option<Self> {
        let via = request.split(|&byte| byte == b'\r').nth(1).filter(|_| !request.starts_with(b"SIP/"))?;
        Self::parse(via.rsplit(|&byte| byte == b'=').next()?)
    }
}
