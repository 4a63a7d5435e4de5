//! What a new generation says of itself, whether it is made here or proposed to a fleet.

use super::feed_log::{Delivery, FeedLogs, undone_after};
use super::rewrite::Totals;
use super::{Census, Changes, Event, EventKind, Manifest, Source, StoreError};
use crate::snapshot::Timestamp;

/// Where a change's rows came from.
pub(super) struct Provenance {
    files: Vec<Source>,
    delivery: Option<Delivery>,
    feeds: FeedLogs,
}

impl Provenance {
    /// Fails for a feed's file that is not to be applied after `newest`.
    pub fn take(
        changes: &mut Changes,
        kind: EventKind,
        newest: Option<&Manifest>,
    ) -> Result<Self, StoreError> {
        let undoes_after = if kind == EventKind::Build { 0 } else { u64::MAX };
        let feeds = newest.map(|newest| undone_after(&newest.feeds, undoes_after)).unwrap_or_default();
        let delivery = changes.delivery.take();
        delivery.iter().try_for_each(|delivery| delivery.admit(&feeds))?;
        Ok(Self { files: changes.sources.clone(), delivery, feeds })
    }

    /// The event with its files, and the feeds' logs after it.
    pub fn describe(mut self, event: Event) -> (Event, FeedLogs) {
        let feed = self.delivery.as_ref().map(|delivery| delivery.feed.clone());
        let event = Event { files: self.files, feed, ..event };
        self.delivery
            .into_iter()
            .for_each(|delivery| delivery.enter(&mut self.feeds, event.generation, event.time));
        (event, self.feeds)
    }
}

/// A cut download or a wrong file most often shows as a table that is far too small.
pub fn refuse_shrinking(new: u64, current: u64) -> Result<(), StoreError> {
    if new * 2 < current { Err(StoreError::Shrinks { new, current }) } else { Ok(()) }
}

pub(super) fn new_event(generation: u64, now: Timestamp, kind: EventKind, totals: Totals) -> (Event, Census) {
    let Totals { census, counts, notes } = totals;
    let event = Event {
        generation,
        time: jiff::Timestamp::from_second(now).unwrap_or_default(),
        kind,
        files: Vec::new(),
        counts,
        rows: census.rows,
        restored: None,
        undid: Vec::new(),
        receipt: None,
        feed: None,
        notes,
    };
    (event, census)
}
