//! A change that is worked out against this directory and not made, for a fleet's nodes to adopt. It holds
//! finished cells, so that the result depends on no node's clock, configuration or version.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use super::diff::cell_pairs;
use super::full_feed::FullFeed;
use super::heading::{Intent, refuse_shrinking};
use super::past::{Memory, are_alike};
use super::rewrite::{Product, Rewrite, Totals};
use super::{
    Census, Changes, Counts, Event, EventKind, Generation, GenerationHeader, Manifest, Part, Store,
    StoreError, Verification,
};
use crate::snapshot::{ListName, Snapshot, Table, Timestamp};

#[derive(Clone, Debug)]
pub enum Content {
    /// The cells that replace those of the generation before; an empty one removes its pattern.
    Patch(Arc<Snapshot>),
    Whole(Table),
}

#[derive(Clone, Debug)]
pub struct Proposal {
    pub heading: GenerationHeader,
    /// By list. What the heading has and this lacks stays as it is. A whole table comes with all its lists.
    pub content: BTreeMap<Option<ListName>, Content>,
}

impl Proposal {
    /// A generation as it stands.
    pub fn whole(heading: GenerationHeader, generation: &Generation) -> Self {
        let content = generation.parts().map(|(list, table)| (list.cloned(), Content::Whole(table.clone())));
        Self { heading, content: content.collect() }
    }

    /// Whether it needs nothing of the generation before it.
    pub fn is_whole(&self) -> bool {
        matches!(self.content.get(&None), Some(Content::Whole(_)))
    }

    pub fn files(&self) -> Vec<Arc<Snapshot>> {
        let files = self.content.values().flat_map(|content| match content {
            Content::Patch(patch) => vec![Arc::clone(patch)],
            Content::Whole(table) => table.files().cloned().collect(),
        });
        files.collect()
    }
}

impl Store {
    /// `checked_base` is as in [`super::Options`].
    pub fn propose_delta(&self, changes: Changes, checked_base: Option<u64>) -> Result<Proposal, StoreError> {
        let current = self.newest_part(changes.list(), Verification::unless_checked(checked_base))?;
        self.propose_delta_after(current.as_ref(), changes)
    }

    pub fn propose_delta_after(
        &self,
        current: Option<&Part>,
        mut changes: Changes,
    ) -> Result<Proposal, StoreError> {
        let full_feed = changes.delivery.as_ref().and_then(|delivery| {
            let limit = if delivery.is_accepted { 100 } else { delivery.max_removed_percent? };
            Some((delivery.feed_id()?, limit))
        });
        let (newest, existing) = (current.map(|part| &part.manifest), current.filter(|part| part.exists()));
        let now = not_before(newest, changes.now);
        let intent = Intent { now, ..Intent::of(&mut changes, EventKind::Apply, newest)? };
        let (census, memory) =
            (current.map(Part::census).unwrap_or_default(), Memory::of(changes.list(), existing.is_some()));
        let (cells, totals) = self.write_scratch(|sink| {
            let before = existing.map(|part| &part.table).into_iter();
            if let Some((feed, max_removed_percent)) = full_feed {
                let feed = FullFeed::new(feed, now, census, memory, sink);
                return feed.run(
                    before.flat_map(Table::entries),
                    changes.into_sorted()?,
                    max_removed_percent,
                );
            }
            let product = existing.map_or(Product::Base, |part| Product::Overlay(&part.table.base));
            let mut rewrite = Rewrite::new(product, now, census, sink);
            rewrite.memory = memory;
            rewrite.run(before.flat_map(Table::overlay_entries), changes.into_sorted()?)
        })?;
        let content = match existing {
            None => Content::Whole(Table { base: cells, overlay: None }),
            Some(_) if full_feed.is_some() => Content::Patch(cells),
            Some(Part { table: before, .. }) => {
                let after = Table { base: Arc::clone(&before.base), overlay: Some(cells) };
                Content::Patch(self.patch_between(before, &after, now)?)
            }
        };
        Ok(proposal_after(newest, intent, totals, content))
    }

    /// A feed's proposal that was worked out after `then`, for the generation that is current now. The changes in
    /// between keep the patterns that they touched. It spares reading a large file again, which takes so long that
    /// another change would always come first. `None` if more than other deltas has come between.
    pub fn carry_over(
        &self,
        Proposal { heading, content }: &Proposal,
        [then, current]: [&Part; 2],
    ) -> Result<Option<Proposal>, StoreError> {
        let (Some(feed), Some(Content::Patch(patch))) = (&heading.event.feed, content.get(&current.list))
        else {
            return Ok(None);
        };
        let between: Vec<Event> = self
            .history()?
            .into_iter()
            .map(|(event, _)| event)
            .filter(|event| event.generation > then.number())
            .collect();
        let is_harmless = |event: &Event| match event.kind {
            EventKind::Apply => event.feed.as_ref() != Some(feed),
            EventKind::Build => event.list.is_some() && event.list != current.list,
            EventKind::Rollback => false,
        };
        if !between.iter().all(is_harmless)
            || between.is_empty()
            || then.number() + between.len() as u64 != current.number()
        {
            return Ok(None);
        }
        let intent = intent_after(&current.manifest, &heading.event);
        let (mut census, mut counts, now) = (current.census(), Counts::default(), intent.now);
        let (patch, ()) = self.write_scratch(|sink| {
            patch.entries().try_for_each(|(pattern, new)| {
                let old = current.table.cell(pattern);
                if !are_alike(then.table.cell(pattern), old, now) {
                    return Ok(());
                }
                census.replace(pattern, old, new);
                counts.count_cells(pattern, old, new, now);
                sink.push(pattern, new)
            })
        })?;
        counts.unchanged = heading.event.counts.unchanged;
        let totals = Totals { census, counts, notes: heading.event.notes.clone() };
        let mut moved = proposal_after(Some(&current.manifest), intent, totals, Content::Patch(patch));
        moved.heading.event.feed = Some(feed.clone());
        let mut log = heading.feeds.get(feed).cloned().unwrap_or_default();
        log.files.last_mut().into_iter().for_each(|file| file.generation = moved.heading.event.generation);
        moved.heading.feeds.insert(feed.clone(), log);
        Ok(Some(moved))
    }

    /// A build of the table or of a list.
    pub fn propose_table(&self, mut changes: Changes, force: bool) -> Result<Proposal, StoreError> {
        let (current, newest) = (self.load_for_replacing(changes.list())?, self.last_good_manifest()?);
        let mut intent = Intent::of(&mut changes, EventKind::Build, newest.as_ref())?;
        // Only a whole table may set the log's clock back.
        intent.now = not_before(newest.as_ref().filter(|_| intent.list.is_some()), intent.now);
        let (base, totals) = self.write_scratch(|sink| {
            let mut rewrite = Rewrite::new(Product::Replacement, intent.now, Census::default(), sink);
            rewrite.memory = Memory::of(changes.list(), current.as_ref().is_some_and(Part::exists));
            rewrite.run(current.iter().flat_map(|old| old.table.entries()), changes.into_sorted()?)
        })?;
        let proposal =
            proposal_after(newest.as_ref(), intent, totals, Content::Whole(Table { base, overlay: None }));
        if !force {
            refuse_shrinking(&proposal.heading.event, current.map_or(0, |current| current.census().rows))?;
        }
        self.with_lists(proposal, newest.as_ref())
    }

    /// A build from files depends on nothing before it, so when another change comes first it only takes a later place.
    pub fn carry_build_over(&self, mut build: Proposal) -> Result<Proposal, StoreError> {
        let event = &build.heading.event;
        let (Some(newest), Some(content)) = (self.last_good_manifest()?, build.content.get(&event.list))
        else {
            return Ok(build);
        };
        let mut intent = intent_after(&newest, event);
        let census = match event.list {
            Some(_) => Census { rows: event.rows, ..Census::default() },
            None => {
                intent.now = event.time.as_second();
                std::mem::take(&mut build.heading.census)
            }
        };
        let totals = Totals { census, counts: event.counts, notes: event.notes.clone() };
        self.with_lists(proposal_after(Some(&newest), intent, totals, content.clone()), Some(&newest))
    }

    /// The table and the lists as they are, with the dates of their ports, which a dump would lose.
    pub fn propose_current(&self, now: Timestamp) -> Result<Proposal, StoreError> {
        let current = self.current(Verification::Checksums)?.whole()?;
        current.manifest.files_of(None).ok_or_else(|| self.absence_of(None))?;
        let census = current.manifest.census.clone();
        let totals = Totals {
            counts: Counts { unchanged: census.rows, ..Counts::default() },
            census,
            notes: Vec::new(),
        };
        let intent = Intent { kind: EventKind::Build, list: None, now, files: Vec::new(), delivery: None };
        let mut heading =
            intent.heading(current.number() + 1, (Some(&current.manifest), Some(current.number())), totals);
        heading.feeds.clone_from(&current.manifest.feeds);
        Ok(Proposal::whole(heading, &current))
    }

    /// Gives a whole table the lists that it keeps from the generation before it.
    pub(super) fn with_lists(
        &self,
        mut proposal: Proposal,
        newest: Option<&Manifest>,
    ) -> Result<Proposal, StoreError> {
        let Some(newest) = newest.filter(|_| proposal.is_whole()) else { return Ok(proposal) };
        for name in proposal.heading.lists.keys() {
            if let Entry::Vacant(slot) = proposal.content.entry(Some(name.clone())) {
                let list = self.load_part(newest.event.generation, Some(name), Verification::Checksums);
                slot.insert(Content::Whole(
                    list.map_err(|error| StoreError::UnsoundList(name.clone(), error.into()))?.table,
                ));
            }
        }
        Ok(proposal)
    }

    pub(super) fn patch_between(
        &self,
        before: &Table,
        after: &Table,
        now: Timestamp,
    ) -> Result<Arc<Snapshot>, StoreError> {
        let (patch, ()) = self.write_scratch(|sink| {
            cell_pairs(before, after)
                .filter(|(_, old, new)| !are_alike(old, new, now))
                .try_for_each(|(pattern, _, new)| sink.push(pattern, new))
        })?;
        Ok(patch)
    }
}

fn proposal_after(newest: Option<&Manifest>, intent: Intent, totals: Totals, content: Content) -> Proposal {
    let (before, content) =
        (newest.map(|newest| newest.event.generation), [(intent.list.clone(), content)].into());
    Proposal {
        heading: intent.heading(before.map_or(1, |before| before + 1), (newest, before), totals),
        content,
    }
}

/// The change that an event tells of, for a place after `newest`.
fn intent_after(newest: &Manifest, Event { kind, list, time, files, .. }: &Event) -> Intent {
    let now = not_before(Some(newest), time.as_second());
    Intent { kind: *kind, list: list.clone(), now, files: files.clone(), delivery: None }
}

/// Nodes merge by the log's clock, so it must not go back when a publisher's does.
pub(super) fn not_before(newest: Option<&Manifest>, now: Timestamp) -> Timestamp {
    newest.map_or(now, |newest| now.max(newest.event.time.as_second()))
}
