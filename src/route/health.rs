//! What has been learnt about one address of a peer. It outlives reloads. Times are on the engine's millisecond clock.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};

/// One lost call must not rest a hop.
const FAILURES_TO_REST: u32 = 2;
/// Then one call this often tries it in its own turn.
const REST_MS: u64 = 10_000;
/// While the send buffer is short of room, a hop gets this many requests for each answer.
const MOST_UNANSWERED: u32 = 4;
/// A hop that says 503 to this many calls in a row is reported as down. It is still tried.
const REFUSALS_TO_REPORT: u32 = 10;

/// How a call can end at a hop.
pub const ENDINGS: [&str; 6] = ["2xx", "3xx", "4xx", "5xx", "6xx", "none"];

#[derive(Debug, Default)]
pub struct Health {
    fails_probes: AtomicBool,
    /// From its Retry-After.
    retry_at: AtomicU64,
    /// Timeouts and transport errors since it last answered.
    failures: AtomicU32,
    rests_until: AtomicU64,
    unanswered: AtomicU32,
    tcp_retry_at: AtomicU64,
    refusals: AtomicU32,
    /// Our address toward it floats, and is on another host now.
    is_on_standby: AtomicBool,
    endings: [AtomicU64; ENDINGS.len()],
}

impl Health {
    pub fn is_in_service(&self, now_ms: u64) -> bool {
        !self.fails_probes() && self.retry_at.load(Relaxed).max(self.rests_until.load(Relaxed)) <= now_ms
    }

    /// Why it is taken to be down. A rest ends with time, but this only with a sign of life.
    pub fn fault(&self, now_ms: u64) -> Option<&'static str> {
        let faults = [
            (self.fails_probes(), "it fails its probes"),
            (self.failures.load(Relaxed) >= FAILURES_TO_REST, "it does not answer calls"),
            (self.retry_at.load(Relaxed) > now_ms, "it has sent 503 with Retry-After"),
            (self.refusals.load(Relaxed) >= REFUSALS_TO_REPORT, "it answers every call with 503"),
        ];
        faults.into_iter().find(|(holds, _)| *holds && !self.is_on_standby()).map(|(_, fault)| fault)
    }

    /// `code` is the call's final response, if it got one.
    #[inline]
    pub fn note_ending(&self, code: Option<u16>) {
        let at = code.map_or(ENDINGS.len() - 1, |code| usize::from(code / 100).clamp(2, 6) - 2);
        self.endings[at].fetch_add(1, Relaxed);
        match (code, self.refusals.load(Relaxed)) {
            (Some(503), count) => self.refusals.store(count.saturating_add(1), Relaxed),
            (Some(_), 1..) => self.refusals.store(0, Relaxed),
            _ => {}
        }
    }

    /// The count of each of [`ENDINGS`].
    pub fn endings(&self) -> [u64; ENDINGS.len()] {
        self.endings.each_ref().map(|count| count.load(Relaxed))
    }

    pub fn is_on_standby(&self) -> bool {
        self.is_on_standby.load(Relaxed)
    }

    pub fn set_on_standby(&self, is_on_standby: bool) {
        // Failures from while the address was leaving say nothing of the hop.
        if self.is_on_standby.swap(is_on_standby, Relaxed) != is_on_standby {
            self.note_answer();
        }
    }

    #[inline]
    pub fn fails_probes(&self) -> bool {
        self.fails_probes.load(Relaxed)
    }

    pub fn set_fails_probes(&self, fails: bool) {
        self.fails_probes.store(fails, Relaxed);
    }

    pub fn take_out_of_service_until(&self, time_ms: u64) {
        self.retry_at.store(time_ms, Relaxed);
    }

    /// It was silent, or could not be reached. Returns whether it is rested from now on.
    pub fn note_failure(&self, now_ms: u64) -> bool {
        let failures = self.failures.load(Relaxed).saturating_add(1);
        self.failures.store(failures, Relaxed);
        self.note_attempt(now_ms);
        failures == FAILURES_TO_REST
    }

    /// A call that tries a rested hop keeps others from waiting for it too.
    #[inline]
    pub fn note_attempt(&self, now_ms: u64) {
        if self.failures.load(Relaxed) >= FAILURES_TO_REST {
            self.rests_until.store(now_ms + REST_MS, Relaxed);
        }
    }

    /// Workers share it, so it is written only if that changes something.
    #[inline]
    pub fn note_answer(&self) {
        if self.failures.load(Relaxed) | self.unanswered.load(Relaxed) != 0 {
            self.failures.store(0, Relaxed);
            self.rests_until.store(0, Relaxed);
            self.unanswered.store(0, Relaxed);
        }
    }

    /// Whether one more request may take room in a send buffer that is filling.
    pub fn admits_under_congestion(&self) -> bool {
        self.unanswered
            .fetch_update(Relaxed, Relaxed, |count| (count < MOST_UNANSWERED).then_some(count + 1))
            .is_ok()
    }

    /// Whether a large request for this UDP address is worth trying over TCP.
    pub fn may_take_tcp(&self, now_ms: u64) -> bool {
        self.tcp_retry_at.load(Relaxed) <= now_ms
    }

    pub fn avoid_tcp_until(&self, time_ms: u64) {
        self.tcp_retry_at.store(time_ms, Relaxed);
    }
}
