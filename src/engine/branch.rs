//! The branch parameter of the proxy's Via, which names one of its client transactions.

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
        out.put(COOKIE).put_hex(self.key).put_hex(u64::from(self.loop_mark) << 32 | u64::from(self.index));
    }

    #[inline]
    pub fn parse(branch: &[u8]) -> Option<Self> {
        let (key, rest) = branch.strip_prefix(COOKIE).filter(|digits| digits.len() == 32)?.split_at(16);
        let (key, rest) = (hex(key)?, hex(rest)?);
        Some(Self { key, index: u8::try_from(rest as u32).ok()?, loop_mark: (rest >> 32) as u32 })
    }
}

#[inline]
pub(super) fn hex(digits: &[u8]) -> Option<u64> {
    digits.iter().try_fold(0, |value, &digit| Some(value << 4 | u64::from(char::from(digit).to_digit(16)?)))
}
