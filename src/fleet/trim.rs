//! Removes what a new whole table makes needless. The whole table before it stays, with every entry since, so that a
//! node that is a little behind needs no table.

use super::Unreachable;
use super::entry::Entry;
use super::log::Log;
use super::objects::Objects;

/// An object is stored before its entry is appended, and this is far longer than that takes.
const OBJECT_GRACE_SECONDS: i64 = 86_400;

/// A failure leaves more for the next time, and is no failure of the change.
pub(super) fn trim(log: &Log, previous: Option<&Entry>) {
    if let Some(Err(error)) = previous.map(|previous| remove_before(log, previous)) {
        tracing::warn!("cannot remove old entries from the fleet's log: {error:#}");
    }
}

fn remove_before(log: &Log, previous: &Entry) -> anyhow::Result<()> {
    let first_kept = previous.position().sequence.max(log.first);
    let Some(stored_at) = log.stored_at(first_kept)? else { return Ok(()) };
    let mut released = Vec::new();
    for sequence in log.first.max(1)..first_kept {
        match log.get(sequence) {
            Err(error) if error.is::<Unreachable>() => return Err(error),
            entry => released.extend(entry.ok().flatten().into_iter().flat_map(|entry| entry.objects)),
        }
        log.remove(sequence)?;
    }
    // A later entry shares an object with an earlier one only by way of `previous`.
    Objects::open(log.connection)?.sweep(|name, time| {
        let [is_kept, is_released] = [&previous.objects, &released]
            .map(|objects| objects.iter().any(|object| Some(&*object.name) == name));
        !is_kept && (is_released || time < stored_at - OBJECT_GRACE_SECONDS)
    })
}
