//! Which worker owns a proxied call.

use std::hash::BuildHasher;

/// Which proxied calls an engine owns: those whose Call-ID hashes to its index.
#[derive(Clone, Copy, Debug)]
pub struct Shard {
    /// An index past the count owns none, and hands every one on.
    pub index: usize,
    pub count: usize,
}

impl Shard {
    pub const ONLY: Self = Self { index: 0, count: 1 };

    pub fn owner_of(self, call_hash: u32) -> usize {
        ((u64::from(call_hash) * self.count as u64) >> 32) as usize
    }
}

/// Never 0, which stands for no call.
#[inline]
pub(super) fn call_hash(call_id: &[u8]) -> u32 {
    foldhash::quality::FixedState::default().hash_one(call_id) as u32 | 1
}
