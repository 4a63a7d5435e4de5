//! What a new generation says of itself, whether it is made here or proposed to a fleet.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::feed_log::{Delivery, FeedLogs, undone_after};
use super::rewrite::Totals;
use super::{
    Census, Changes, Event, EventKind, Files, ListSummary, MAX_LISTS, Manifest, Source, StoreError,
    StoredList,
};
use crate::snapshot::{ListName, Timestamp};

/// The part of a manifest that is the same on every node.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GenerationHeader {
    pub event: Event,
    pub change: u64,
    pub undo_to: Option<u64>,
    pub census: Census,
    /// The identity of the generation before it.
    pub follows: Option<u64>,
    #[serde(default, skip_serializing_if = "FeedLogs::is_empty")]
    pub feeds: FeedLogs,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub lacks_table: bool,
    /// Every list that the generation has.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub lists: BTreeMap<ListName, ListSummary>,
}

/// What a change is, before its rows are worked out.
#[derive(Clone, Debug)]
pub(super) struct Intent {
    pub kind: EventKind,
    pub list: Option<ListName>,
    pub now: Timestamp,
    pub files: Vec<Source>,
    pub delivery: Option<Delivery>,
}

impl Intent {
    /// Fails for a change that is not to be made after `newest`.
    pub fn of(changes: &mut Changes, kind: EventKind, newest: Option<&Manifest>) -> Result<Self, StoreError> {
        let (list, delivery) = (changes.list.clone(), changes.delivery.take());
        if let Some(newest) = newest {
            delivery.iter().try_for_each(|delivery| delivery.admit(&newest.feeds, list.as_ref()))?;
            if newest.lists.len() >= MAX_LISTS && newest.files_of(list.as_ref()).is_none() && list.is_some() {
                return Err(StoreError::TooManyLists);
            }
        }
        Ok(Self { kind, list, now: changes.now, files: changes.sources.clone(), delivery })
    }

    pub fn event(&self, generation: u64, Totals { census, counts, notes }: &Totals) -> Event {
        Event {
            generation,
            time: jiff::Timestamp::from_second(self.now).unwrap_or_default(),
            kind: self.kind,
            files: self.files.clone(),
            counts: *counts,
            list: self.list.clone(),
            rows: census.rows,
            restored: None,
            undid: Vec::new(),
            receipt: None,
            feed: self.delivery.as_ref().map(|delivery| delivery.feed.clone()),
            notes: notes.clone(),
        }
    }

    /// Whatever the change does not touch stays as in `newest`. `undo_to` is the generation that it was compared with.
    pub fn heading(
        self,
        generation: u64,
        (newest, undo_to): (Option<&Manifest>, Option<u64>),
        totals: Totals,
    ) -> GenerationHeader {
        let event = self.event(generation, &totals);
        let mut feeds = newest.map(|newest| newest.feeds.clone()).unwrap_or_default();
        if self.kind == EventKind::Build {
            undone_after(feeds.values_mut().filter(|log| log.list == self.list), 0);
        }
        self.delivery.into_iter().for_each(|delivery| delivery.enter(&mut feeds, &event));
        let mut heading = GenerationHeader {
            event,
            change: generation,
            undo_to,
            census: newest.map(|newest| newest.census.clone()).unwrap_or_default(),
            follows: newest.map(Manifest::identity),
            feeds,
            lacks_table: newest.is_none_or(|newest| newest.lacks_table),
            lists: newest.map(summaries).unwrap_or_default(),
        };
        match self.list {
            Some(list) => {
                heading
                    .lists
                    .insert(list, ListSummary { rows: totals.census.rows, change: generation, undo_to });
            }
            None => (heading.census, heading.lacks_table) = (totals.census, false),
        }
        heading
    }
}

impl GenerationHeader {
    pub fn of(manifest: Manifest, follows: Option<u64>) -> Self {
        let lists = summaries(&manifest);
        let Manifest { event, change, undo_to, census, feeds, lacks_table, .. } = manifest;
        Self { event, change, undo_to, census, follows, feeds, lacks_table, lists }
    }

    /// `files_of` is asked about the table and each list. `retention` is the count and the seconds.
    pub(super) fn into_manifest(
        self,
        (keep_generations, keep_seconds): (u32, u64),
        mut files_of: impl FnMut(Option<&ListName>) -> Result<Files, StoreError>,
    ) -> Result<Manifest, StoreError> {
        let Self { event, change, undo_to, census, feeds, lacks_table, lists, .. } = self;
        let Files { base, overlay } = files_of(None)?;
        let stored =
            |(name, summary)| files_of(Some(&name)).map(|files| (name, StoredList { files, summary }));
        Ok(Manifest {
            event,
            base,
            overlay,
            census,
            lacks_table,
            lists: lists.into_iter().map(stored).collect::<Result<_, _>>()?,
            change,
            undo_to,
            keep_generations,
            keep_seconds,
            feeds,
            position: None,
            lineage: Default::default(),
        })
    }
}

fn summaries(manifest: &Manifest) -> BTreeMap<ListName, ListSummary> {
    manifest.lists.iter().map(|(name, list)| (name.clone(), list.summary)).collect()
}

/// A cut download or a wrong file most often shows as a build that is far too small.
pub fn refuse_shrinking(build: &Event, current: u64) -> Result<(), StoreError> {
    let (what, new) = (if build.list.is_some() { "list" } else { "table" }, build.rows);
    if new * 2 < current { Err(StoreError::Shrinks { what, new, current }) } else { Ok(()) }
}
