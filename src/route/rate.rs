//! A limit on new calls a second, shared by all workers (the generic cell rate algorithm).

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

const SECOND_NS: u64 = 1_000_000_000;

#[derive(Debug)]
pub struct RateLimit {
    interval_ns: u64,
    /// When the calls admitted so far would have ended, had they come evenly.
    busy_until_ns: AtomicU64,
}

impl RateLimit {
    pub fn per_second(calls: u32) -> Self {
        Self { interval_ns: SECOND_NS / u64::from(calls.max(1)), busy_until_ns: AtomicU64::new(0) }
    }

    /// A second's worth may come at once.
    pub fn admits(&self, now_ms: u64) -> bool {
        let now_ns = now_ms * 1_000_000;
        let after_this = |busy_until: u64| {
            Some(busy_until.max(now_ns) + self.interval_ns).filter(|&end| end <= now_ns + SECOND_NS)
        };
        self.busy_until_ns.fetch_update(Relaxed, Relaxed, after_this).is_ok()
    }
}
