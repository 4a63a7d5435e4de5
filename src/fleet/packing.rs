//! Makes an entry of a proposal, and puts in the object store what does not fit in the entry.

use super::Fleet;
use super::entry::{Entry, Files, Object};
use super::log::Log;
use super::losses::unless_unreadable;
use super::objects::Objects;
use crate::store::{Event, Lineage, Proposal};

const MAX_PAST_EVENTS: usize = 1000;

impl Fleet {
    /// Files that are among `stored` are not uploaded again.
    pub(super) fn entry_for(
        &self,
        log: &Log,
        (id, lineage): (u64, Lineage),
        proposal: Proposal,
        stored: &mut Vec<Object>,
    ) -> anyhow::Result<Entry> {
        let (is_whole, files) = (proposal.is_whole(), proposal.files());
        let Proposal { heading, content } = proposal;
        let (previous, past) = match is_whole {
            true => (
                unless_unreadable(log.last_whole())?,
                self.recent_past(heading.event.generation, log.room() / 2)?,
            ),
            false => (None, Vec::new()),
        };
        let mut entry = Entry {
            lineage: Some(lineage),
            previous: previous.map(|whole| whole.sequence),
            id,
            node: self.settings.node.clone(),
            heading,
            files: content.get(&None).map(Files::from),
            lists: content
                .iter()
                .filter_map(|(list, content)| Some((list.clone()?, content.into())))
                .collect(),
            objects: Vec::new(),
            restates: None,
            past,
            sequence: 0,
            inline: Default::default(),
        };
        match &files[..] {
            [only] if !is_whole && only.bytes().len() <= log.room() / 2 => {
                entry.inline = only.bytes().to_vec().into()
            }
            _ => {
                let objects = Objects::open(log)?;
                for file in files {
                    let object = match stored.iter().find(|object| object.file == file.id()) {
                        Some(object) => object,
                        None => stored.push_mut(objects.put(&file)?),
                    };
                    entry.objects.push(object.clone());
                }
            }
        }
        Ok(entry)
    }

    fn recent_past(&self, before: u64, mut room: usize) -> anyhow::Result<Vec<Event>> {
        let earlier = self
            .store
            .history()?
            .into_iter()
            .rev()
            .map(|(event, _)| event)
            .filter(|event| event.generation < before);
        let fits = |event: &Event| {
            room.checked_sub(serde_json::json!(event).to_string().len() + 1).map(|left| room = left).is_some()
        };
        Ok(earlier.take(MAX_PAST_EVENTS).take_while(fits).collect())
    }
}
