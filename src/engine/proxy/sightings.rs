//! What has been seen of the calls that another process began. Nothing here is needed to pass a message on; it only
//! makes the aim better.

use foldhash::fast::RandomState;
use hashbrown::HashMap;

use super::targets::MAX_ATTEMPTS;
use super::transaction::TIMER_C_MS;
use crate::engine::Leg;
use crate::route::Flow;

/// Between one and two times this many are remembered by each worker.
const REMEMBERED: usize = 16_384;
/// A hop that has not answered this many copies of a CANCEL is no longer waited for.
const CANCELS_TO_WAIT: u8 = 3;

#[derive(Debug, Default)]
pub struct Orphan {
    /// The hop that last responded to the INVITE.
    pub ringing: Option<(Leg, Flow)>,
    cancel: Option<SentCancel>,
}

#[derive(Debug)]
struct SentCancel {
    /// The caller may have come back on a new connection.
    from: Flow,
    /// The hops that may still say that they have the call.
    awaited: Vec<Leg>,
    /// Those that have refused any copy, and how many copies there have been.
    refusers: Vec<Leg>,
    copies: u8,
}

#[derive(Debug, Default)]
pub struct Orphans {
    recent: HashMap<u64, Orphan, RandomState>,
    older: HashMap<u64, Orphan, RandomState>,
    recent_since_ms: u64,
}

impl Orphans {
    pub fn entry(&mut self, key: u64, now_ms: u64) -> &mut Orphan {
        if self.recent.len() >= REMEMBERED || now_ms > self.recent_since_ms + TIMER_C_MS {
            (self.older, self.recent_since_ms) = (std::mem::take(&mut self.recent), now_ms);
        }
        self.recent.entry(key).or_insert_with(|| self.older.remove(&key).unwrap_or_default())
    }

    pub fn ringing(&self, key: u64) -> Option<(Leg, Flow)> {
        self.recent.get(&key).or_else(|| self.older.get(&key))?.ringing
    }
}

impl Orphan {
    /// A copy of its CANCEL has come over `from`, and goes to these hops.
    pub fn note_cancel(&mut self, from: Flow, mut awaited: Vec<Leg>) {
        let (refusers, copies) =
            self.cancel.take().map(|earlier| (earlier.refusers, earlier.copies)).unwrap_or_default();
        if copies >= CANCELS_TO_WAIT && !refusers.is_empty() {
            awaited.clone_from(&refusers);
        }
        self.cancel = Some(SentCancel { from, awaited, refusers, copies: copies.saturating_add(1) });
    }

    pub fn cancelled_over(&self) -> Option<Flow> {
        self.cancel.as_ref().map(|cancel| cancel.from)
    }

    /// A CANCEL goes to several hops, and its sender gets one answer: a 2xx, or else the last refusal.
    pub fn settles_cancel(&mut self, leg: Leg, code: u16) -> bool {
        let Some(SentCancel { awaited, refusers, .. }) = &mut self.cancel else { return code / 100 == 2 };
        if code >= 300 && awaited.contains(&leg) && !refusers.contains(&leg) && refusers.len() < MAX_ATTEMPTS
        {
            refusers.push(leg);
        }
        let was_open = !awaited.is_empty() && code >= 200;
        awaited.retain(|&other| code < 200 || code >= 300 && other != leg);
        was_open && awaited.is_empty()
    }
}
