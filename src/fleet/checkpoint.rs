//! Adds a generation to the log as a whole table, for new nodes to start from, and removes what that makes needless.

use super::Fleet;
use super::log::Log;
use super::objects::Objects;
use crate::store::{Content, Generation, Heading};

/// An object is stored before its entry is appended, and this is far longer than that takes.
const OBJECT_GRACE_SECONDS: i64 = 3600;
const MOST_ATTEMPTS: usize = 20;

impl Fleet {
    /// Does it if it is due, and this node's turn. Returns whether it has.
    pub fn checkpoint(&self, Generation { manifest, table }: &Generation) -> anyhow::Result<bool> {
        self.connected(|connection| {
            let log = Log::open(connection)?;
            let Some(position) = manifest.position else { return Ok(false) };
            let Some(latest) = log.get(position.sequence)?.filter(|entry| entry.id == position.id) else {
                return Ok(false);
            };
            // The node that made the change goes first, so that the others do not all upload at once.
            let every = self.settings.snapshot_every * if latest.node == self.settings.node { 1 } else { 2 };
            let previous = log.last_whole()?.filter(|whole| whole.position().sequence + 1 >= log.first);
            if previous.as_ref().is_some_and(|whole| manifest.event.generation < whole.generation() + every) {
                return Ok(false);
            }

            let heading = Heading::of(manifest.clone(), latest.heading.follows);
            let mut entry = self.entry_for(
                &log,
                (position.id, heading),
                &Content::Whole(table.clone()),
                &mut Vec::new(),
            )?;
            entry.restates = Some(position.sequence);
            for _ in 0..MOST_ATTEMPTS {
                let log = Log::open(connection)?;
                if log.last_whole()?.is_some_and(|whole| whole.position().sequence >= position.sequence) {
                    break;
                }
                if log.append(&entry)? {
                    // One interval is left, so that a node that is a little behind needs no table.
                    if let Some(previous) = previous
                        && let Some(oldest) = log.cut_before(previous.position().sequence.max(log.first))?
                    {
                        let needed = [previous.ids(), entry.ids()].concat();
                        Objects::open(connection)?
                            .remove_older_than(oldest - OBJECT_GRACE_SECONDS, &needed)?;
                    }
                    return Ok(true);
                }
            }
            Ok(false)
        })
    }
}
