//! Adds a generation to the log as a whole table, for new nodes to start from.

use super::Fleet;
use super::log::Log;
use super::losses::lineage_of;
use super::objects::Objects;
use super::trim::trim;
use crate::store::{Generation, GenerationHeader, Proposal};

const MOST_ATTEMPTS: usize = 20;

impl Fleet {
    /// Does it if it is due, and this node's turn. Returns whether it has. It also trims the log, if that is due.
    pub fn checkpoint(&self, live: &Generation) -> anyhow::Result<bool> {
        let (live, manifest) = (live.clone().whole()?, &live.manifest);
        self.connected(|connection| {
            let log = Log::open(connection)?;
            let Some(position) = manifest.position else { return Ok(false) };
            let Some(latest) = log.get(position.sequence)?.filter(|entry| entry.id == position.id) else {
                return Ok(false);
            };
            // The node that made the change goes first, so that the others do not all upload at once.
            let every = self.settings.snapshot_every * if latest.node == self.settings.node { 1 } else { 2 };
            let previous = log.last_whole()?;
            previous.iter().for_each(|whole| trim(&log, whole));
            let latest_whole = previous.as_ref().map(|whole| whole.sequence);
            let previous = previous.filter(|whole| whole.position().sequence + 1 >= log.first);
            if previous.as_ref().is_some_and(|whole| manifest.event.generation < whole.generation() + every) {
                return Ok(false);
            }

            let heading = GenerationHeader::of(manifest.clone(), latest.heading.follows);
            // The base is most often the same.
            let objects = Objects::open(&log)?;
            let mut stored = previous.iter().flat_map(|whole| whole.objects.clone()).collect::<Vec<_>>();
            stored.retain(|object| objects.is_whole(object));
            let (whole, lineage) = (Proposal::whole(heading, &live), lineage_of(Some(manifest), Some(&log))?);
            let mut entry = self.entry_for(&log, (position.id, lineage), whole, &mut stored)?;
            entry.restates = Some(position.sequence);
            for _ in 0..MOST_ATTEMPTS {
                let log = Log::open(connection)?;
                if log.last_whole()?.map(|whole| whole.sequence) != latest_whole {
                    break;
                }
                if log.append(&entry)? {
                    trim(&log, &entry);
                    return Ok(true);
                }
            }
            Ok(false)
        })
    }
}
