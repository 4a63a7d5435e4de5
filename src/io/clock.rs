//! The time that the engine is given, and the alarm that wakes a worker for its timers.

use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::time::{Duration, SystemTime};

use nix::sys::timerfd::{self, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use nix::time::{ClockId, clock_gettime};

use crate::engine::Now;

#[inline]
pub fn unix_ns() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64
}

#[inline]
pub fn monotonic_ns() -> u64 {
    clock_gettime(ClockId::CLOCK_MONOTONIC).map(Duration::from).unwrap_or_default().as_nanos() as u64
}

pub fn now() -> Now {
    Now { unix_ns: unix_ns(), ticks_ms: monotonic_ns() / 1_000_000 }
}

/// A timeout on every wait would reprogram a hardware timer for every batch; this does so once for each tick.
pub struct Alarm {
    timer: TimerFd,
    set_for: Option<u64>,
}

impl Alarm {
    pub fn new() -> io::Result<Self> {
        let flags = TimerFlags::TFD_CLOEXEC | TimerFlags::TFD_NONBLOCK;
        Ok(Self { timer: TimerFd::new(timerfd::ClockId::CLOCK_MONOTONIC, flags)?, set_for: None })
    }

    pub fn descriptor(&self) -> RawFd {
        self.timer.as_fd().as_raw_fd()
    }

    #[inline]
    pub fn has_rung(&self, now_ms: u64) -> bool {
        self.set_for.is_some_and(|at| at <= now_ms)
    }

    /// Makes sure of a wake-up no later than `deadline_ms`. Setting it also silences one that has rung.
    #[inline]
    pub fn wake_by(&mut self, deadline_ms: Option<u64>, now: Now) -> io::Result<()> {
        let has_rung = self.has_rung(now.ticks_ms);
        match deadline_ms {
            Some(at) if has_rung || self.set_for.is_none_or(|set_for| at < set_for) => {
                let time = Duration::from_millis(at.max(1)).into();
                self.timer.set(Expiration::OneShot(time), TimerSetTimeFlags::TFD_TIMER_ABSTIME)?;
                self.set_for = Some(at);
            }
            None if has_rung => {
                self.timer.unset()?;
                self.set_for = None;
            }
            _ => {}
        }
        Ok(())
    }
}
