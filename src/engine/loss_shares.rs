//! The share of new calls that each worker refuses. A client is told one figure for the whole router (RFC 7339), and
//! its calls are spread over all the workers, so that figure is the highest.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::Shard;

const MAX_WORKERS: usize = 256;
/// A worker that has not reported for this long has had no packets, and so is not overloaded.
const LASTS_MS: u64 = 1000;

/// For each worker, when its share lapses, and in the lowest byte the percentage.
#[derive(Debug)]
pub struct LossShares([AtomicU64; MAX_WORKERS]);

impl Default for LossShares {
    fn default() -> Self {
        Self([const { AtomicU64::new(0) }; MAX_WORKERS])
    }
}

impl LossShares {
    /// Notes one worker's percentage, and returns the highest.
    pub fn exchange(&self, shard: Shard, percent: u8, now_ms: u64) -> u8 {
        self.0[shard.index % MAX_WORKERS].store((now_ms + LASTS_MS) << 8 | u64::from(percent), Relaxed);
        let shares = self.0.iter().take(shard.count).map(|share| share.load(Relaxed));
        shares.filter(|share| share >> 8 > now_ms).map(|share| share as u8).max().unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_worker_tells_the_highest_share_until_it_falls_or_lapses() {
        let (shares, worker) = (LossShares::default(), |index| Shard { index, count: 4 });
        let told = [(2, 79, 0), (0, 0, 10), (2, 60, 20), (3, 5, 30), (0, 0, 1020), (0, 0, 1030)];
        assert_eq!(
            told.map(|(index, own, at)| shares.exchange(worker(index), own, at)),
            [79, 79, 60, 60, 5, 0]
        );
    }
}
