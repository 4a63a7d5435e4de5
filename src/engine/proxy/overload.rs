//! Decides what share of new calls to refuse, from how long packets wait in the worker's queue.
//!
//! A queue that empties now and then is just a burst. One that stays is overload: the share
//! that is admitted then falls by a tenth at a time until the queue shrinks, and creeps back once it drains.

/// A packet that waited less than this shows that the queue has drained.
const SHORT_WAIT_NS: u64 = 5_000_000;
const ENOUGH_PROGRESS_NS: u64 = 2_000_000;
const STEP_MS: u64 = 20;
/// Steps without draining before the first call is refused. A stall counts as one step, however long.
const GRACE_STEPS: u32 = 10;
const RECOVERY_PER_STEP: f32 = 0.01;
/// Some calls always get through, which is how recovery shows.
const LEAST_ADMITTED: f32 = 0.01;

#[derive(Debug)]
pub struct Overload {
    admitted: f32,
    step_started_ms: u64,
    /// The shortest wait in this step, and in the step at which the share was last reviewed.
    least_wait_ns: u64,
    reviewed_wait_ns: u64,
    steps_behind: u32,
}

impl Default for Overload {
    fn default() -> Self {
        Self { admitted: 1.0, step_started_ms: 0, least_wait_ns: 0, reviewed_wait_ns: 0, steps_behind: 0 }
    }
}

impl Overload {
    /// Returns whether the share has been reviewed.
    #[inline]
    pub fn observe(&mut self, waited_ns: u64, now_ms: u64) -> bool {
        self.least_wait_ns = self.least_wait_ns.min(waited_ns);
        let steps = now_ms.saturating_sub(self.step_started_ms) / STEP_MS;
        if steps == 0 {
            return false;
        }
        if self.least_wait_ns < SHORT_WAIT_NS {
            self.admitted = (self.admitted + RECOVERY_PER_STEP * steps as f32).min(1.0);
            (self.steps_behind, self.reviewed_wait_ns) = (0, 0);
        } else {
            self.steps_behind += 1;
            // Once shedding, every other step: a cut needs time to show in the queue.
            if self.steps_behind >= if self.admitted < 1.0 { 2 } else { GRACE_STEPS } {
                // Cutting a queue that is already on its way down would leave the worker idle afterwards.
                if self.least_wait_ns > self.reviewed_wait_ns.saturating_sub(ENOUGH_PROGRESS_NS) {
                    self.admitted = (self.admitted * 0.9).max(LEAST_ADMITTED);
                }
                (self.steps_behind, self.reviewed_wait_ns) = (0, self.least_wait_ns);
            }
        }
        (self.step_started_ms, self.least_wait_ns) = (now_ms, u64::MAX);
        true
    }

    /// The percentage of new calls to refuse.
    pub fn loss_percent(&self) -> u8 {
        (100.0 - 100.0 * self.admitted).round() as u8
    }

    /// It goes by the transaction's key, so a retransmission is accepted or refused as the original was. A client that
    /// obeys RFC 7339 sheds for us, and is refused only if that is plainly not enough.
    pub fn sheds(&self, key: u64, client_obeys: bool) -> bool {
        let percent = self.loss_percent();
        key % 100 < percent.into() && (!client_obeys || percent > 75)
    }
}
