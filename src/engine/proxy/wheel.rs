//! A timer wheel. Timers are never cancelled: their owner checks, when one fires, whether it still matters.

/// Deadlines are rounded up to this, so that a busy worker wakes for timers at most 50 times a second.
const TICK_MS: u64 = 20;
/// One turn is longer than Timer C, the longest timer. A later deadline just goes round again.
const SLOTS: usize = 16_384;

#[derive(Debug, Default)]
pub struct Wheel {
    slots: Box<[Vec<(u64, u64)>]>,
    /// Every slot before this tick has been emptied.
    next_tick: u64,
    /// No timer lies between `next_tick` and this tick.
    earliest_tick: u64,
    count: usize,
}

impl Wheel {
    pub fn schedule(&mut self, key: u64, deadline_ms: u64, now_ms: u64) {
        if self.slots.is_empty() {
            self.slots = vec![Vec::new(); SLOTS].into_boxed_slice();
        }
        if self.count == 0 {
            (self.next_tick, self.earliest_tick) = (now_ms / TICK_MS, u64::MAX);
        }
        let tick = deadline_ms.div_ceil(TICK_MS).clamp(self.next_tick, self.next_tick + SLOTS as u64 - 1);
        self.slots[tick as usize % SLOTS].push((key, deadline_ms));
        (self.earliest_tick, self.count) = (self.earliest_tick.min(tick), self.count + 1);
    }

    /// When [`Self::pop_due`] is next worth calling.
    pub fn next_deadline(&self) -> Option<u64> {
        (self.count > 0).then(|| self.earliest_tick * TICK_MS)
    }

    /// A key that is due, with the deadline that it was given.
    pub fn pop_due(&mut self, now_ms: u64) -> Option<(u64, u64)> {
        while self.count > 0 {
            let slot = &mut self.slots[self.earliest_tick as usize % SLOTS];
            if slot.is_empty() {
                // Gives a burst's memory back.
                *slot = Vec::new();
                self.earliest_tick += 1;
                continue;
            }
            self.next_tick = self.earliest_tick.min(now_ms / TICK_MS).max(self.next_tick);
            if self.earliest_tick * TICK_MS > now_ms {
                return None;
            }
            let (key, deadline_ms) = slot.pop()?;
            self.count -= 1;
            if deadline_ms <= now_ms {
                return Some((key, deadline_ms));
            }
            self.schedule(key, deadline_ms, now_ms);
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timers_fire_once_never_early_and_within_a_tick() {
        let (mut wheel, mut random) = (Wheel::default(), fastrand::Rng::with_seed(5));
        let (mut now, mut pending) = (1_000_003, std::collections::HashMap::new());
        for key in 0..20_000 {
            let deadline = now + [0, 7, 500, 32_000, 400_000][random.usize(..5)];
            wheel.schedule(key, deadline, now);
            pending.insert(key, deadline);
            now = if key % 500 == 0 {
                wheel.next_deadline().unwrap().max(now) + random.u64(..700_000)
            } else {
                now + random.u64(..30)
            };
            while let Some((key, deadline)) = wheel.pop_due(now) {
                assert!(pending.remove(&key) == Some(deadline) && deadline <= now);
            }
            let first = pending.values().min();
            assert!(first.is_none_or(
                |&first| first + TICK_MS > now && wheel.next_deadline().unwrap() < first + TICK_MS
            ));
        }
    }
}
