//! A worker's latency histogram, and how another thread gets it without either taking a lock.

use crossbeam_queue::ArrayQueue;
use hdrhistogram::Histogram;

/// Nanoseconds from the kernel receiving a request to its answer being handed back.
#[derive(Clone, Debug)]
pub struct Latencies(Histogram<u64>);

impl Default for Latencies {
    fn default() -> Self {
        Self(Histogram::new_with_max(60_000_000_000, 2).expect("these bounds are constant and valid"))
    }
}

impl Latencies {
    #[inline]
    pub fn record(&mut self, nanoseconds: u64) {
        self.0.saturating_record(nanoseconds);
    }

    pub fn absorb(&mut self, other: &mut Self) {
        // It fails only between histograms with different bounds.
        let _ = self.0.add(&other.0);
        other.0.reset();
    }

    pub fn count(&self) -> u64 {
        self.0.len()
    }

    /// How many fall in each bucket, given their ascending upper bounds. The last takes the rest.
    pub fn counts_within<const N: usize>(&self, bounds_ns: [u64; N]) -> [u64; N] {
        let mut counts = [0; N];
        for step in self.0.iter_recorded() {
            let bucket = bounds_ns.partition_point(|&bound| bound < step.value_iterated_to());
            counts[bucket.min(N - 1)] += step.count_at_value();
        }
        counts
    }

    pub fn total_seconds(&self) -> f64 {
        self.0.mean() * self.0.len() as f64 / 1e9
    }

    pub fn microseconds_at(&self, quantile: f64) -> f64 {
        (self.0.value_at_quantile(quantile) as f64 / 100.0).round() / 10.0
    }
}

/// The reader leaves an empty histogram, and the worker swaps its own for it.
#[derive(Debug)]
pub(super) struct HistogramSwap {
    pub empty: ArrayQueue<Latencies>,
    pub filled: ArrayQueue<Latencies>,
}

impl Default for HistogramSwap {
    fn default() -> Self {
        let trade = Self { empty: ArrayQueue::new(1), filled: ArrayQueue::new(1) };
        // Just one spare is ever in circulation, so neither queue can be full when it is pushed to.
        trade.filled.force_push(Latencies::default());
        trade
    }
}

impl HistogramSwap {
    pub fn serve(&self, own: &mut Latencies) {
        if let Some(empty) = self.empty.pop() {
            self.filled.force_push(std::mem::replace(own, empty));
        }
    }
}
