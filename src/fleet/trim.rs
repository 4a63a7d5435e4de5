//! Removes what a new whole table makes needless. The whole table before it stays, with every entry since, so that a
//! node that is a little behind needs no table.

use std::collections::HashSet;

use super::Fleet;
use super::entry::Entry;
use super::log::Log;
use super::objects::Objects;

/// An object is stored before its entry is appended, and this is far longer than that takes.
const OBJECT_GRACE_SECONDS: i64 = 86_400;

impl Fleet {
    /// Running routers do this by themselves.
    pub fn trim(&self) -> anyhow::Result<()> {
        self.connected(|connection| {
            let log = Log::open(connection)?;
            log.last_whole()?.map_or(Ok(()), |latest| remove_old(&log, &latest))
        })
    }
}

/// `latest` is the log's latest whole table. A failure leaves more for the next time.
pub(super) fn trim(log: &Log, latest: &Entry) {
    if let Err(error) = remove_old(log, latest) {
        tracing::warn!("cannot remove old entries from the fleet's log: {error:#}");
    }
}

fn remove_old(log: &Log, latest: &Entry) -> anyhow::Result<()> {
    let previous = latest.previous.filter(|&previous| previous > log.first).map(|previous| log.get(previous));
    let Some(previous) = previous.transpose()?.flatten() else { return Ok(()) };
    let first_kept = previous.position().sequence;
    if first_kept <= log.first {
        return Ok(());
    }
    let Some(stored_at) = log.stored_at(first_kept)? else { return Ok(()) };
    let (old, mut released) = (log.first.max(1)..first_kept, HashSet::new());
    log.each_entry(old.clone(), |entry| {
        released.extend(entry.into_iter().flat_map(|entry| entry.objects).map(|object| object.name));
        Ok(())
    })?;
    log.remove(old)?;

    let objects = Objects::open(log)?;
    let is_old = |time: i64| time < stored_at - OBJECT_GRACE_SECONDS;
    let mut listing = objects.list()?;
    // A later entry shares an object with an earlier one only by way of `previous`.
    for object in previous.objects.iter().chain(&latest.objects) {
        listing.keep(&object.name);
    }
    // No clock is trusted to say that nothing names an object.
    if listing.candidates().any(|(name, time)| !released.contains(name) && is_old(time)) {
        let log = Log::open(log.connection)?;
        log.each_entry(log.first..log.last + 1, |entry| {
            entry.map(|entry| entry.objects.iter().for_each(|object| listing.keep(&object.name)))
        })?;
    }
    objects.remove(&listing, |name, time| name.is_some_and(|name| released.contains(name)) || is_old(time))
}
