//! A change that is worked out against this directory and not made, for a fleet's nodes to adopt. It holds
//! finished cells, so that the result depends on no node's clock, configuration or version.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::diff::cell_pairs;
use super::feed_log::FeedLogs;
use super::full_feed::FullFeed;
use super::heading::{Provenance, new_event, refuse_shrinking};
use super::past::are_alike;
use super::rewrite::{Product, Rewrite, Totals};
use super::rollback::Rollback;
use super::{
    Census, Changes, Counts, Event, EventKind, Generation, Manifest, Store, StoreError, Verification,
};
use crate::snapshot::{Snapshot, Table, Timestamp};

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
}

#[derive(Clone, Debug)]
pub enum Content {
    /// The cells that replace those of the generation before; an empty one removes its pattern.
    Patch(Arc<Snapshot>),
    Whole(Table),
}

#[derive(Clone, Debug)]
pub struct Proposal {
    pub heading: GenerationHeader,
    pub content: Content,
}

impl GenerationHeader {
    pub fn of(manifest: Manifest, follows: Option<u64>) -> Self {
        let Manifest { event, change, undo_to, census, feeds, .. } = manifest;
        Self { event, change, undo_to, census, follows, feeds }
    }

    fn after(current: Option<&Generation>, kind: EventKind, now: Timestamp, totals: Totals) -> Self {
        let generation = current.map_or(1, |current| current.number() + 1);
        let (event, census) = new_event(generation, now, kind, totals);
        Self {
            event,
            change: generation,
            undo_to: current.map(Generation::number),
            census,
            follows: current.map(|current| current.manifest.identity()),
            feeds: current.map(|current| current.manifest.feeds.clone()).unwrap_or_default(),
        }
    }

    fn with(self, origin: Provenance) -> Self {
        let (event, feeds) = origin.describe(self.event);
        Self { event, feeds, ..self }
    }
}

impl Store {
    /// `checked_base` is as in [`super::Options`].
    pub fn propose_delta(&self, changes: Changes, checked_base: Option<u64>) -> Result<Proposal, StoreError> {
        let current =
            self.load_newest(checked_base.map_or(Verification::Checksums, Verification::Trusting))?;
        self.propose_delta_after(current.as_ref(), changes)
    }

    pub fn propose_delta_after(
        &self,
        current: Option<&Generation>,
        mut changes: Changes,
    ) -> Result<Proposal, StoreError> {
        let full_feed = changes.delivery.as_ref().and_then(|delivery| {
            let limit = if delivery.is_accepted { 100 } else { delivery.max_removed_percent? };
            Some((delivery.feed_id()?, limit))
        });
        let manifest = current.map(|current| &current.manifest);
        let now = manifest.map_or(changes.now, |manifest| not_before(manifest, changes.now));
        let (origin, content, totals) = match (full_feed, current) {
            (None, None) => return self.propose_whole(EventKind::Apply, None, changes),
            (None, Some(Generation { manifest, table: before })) => {
                let origin = Provenance::take(&mut changes, EventKind::Apply, Some(manifest))?;
                let (overlay, totals) = self.write_scratch(|sink| {
                    let rewrite =
                        Rewrite::new(Product::Overlay(&before.base), now, manifest.census.clone(), sink);
                    rewrite.run(before.overlay_entries(), changes.into_sorted()?)
                })?;
                let after = Table { base: Arc::clone(&before.base), overlay: Some(overlay) };
                (origin, self.patch_between(before, &after, now)?, totals)
            }
            (Some((feed, max_removed_percent)), _) => {
                let origin = Provenance::take(&mut changes, EventKind::Apply, manifest)?;
                let (cells, totals) = self.write_scratch(|sink| {
                    let existing = current.iter().flat_map(|current| current.table.entries());
                    let census = manifest.map(|manifest| manifest.census.clone());
                    FullFeed::new(feed, now, census, sink).run(
                        existing,
                        changes.into_sorted()?,
                        max_removed_percent,
                    )
                })?;
                let content = match current {
                    Some(_) => Content::Patch(cells),
                    None => Content::Whole(Table { base: cells, overlay: None }),
                };
                (origin, content, totals)
            }
        };
        Ok(Proposal {
            heading: GenerationHeader::after(current, EventKind::Apply, now, totals).with(origin),
            content,
        })
    }

    /// A feed's proposal that was worked out after `then`, for the generation that is current now. The changes in
    /// between keep the patterns that they touched. It spares reading a large file again, which takes so long that
    /// another change would always come first. `None` if more than other deltas has come between.
    pub fn carry_over(
        &self,
        Proposal { heading, content }: &Proposal,
        [then, current]: [&Generation; 2],
    ) -> Result<Option<Proposal>, StoreError> {
        let (Some(feed), Content::Patch(patch)) = (&heading.event.feed, content) else { return Ok(None) };
        let between: Vec<Event> = self
            .history()?
            .into_iter()
            .map(|(event, _)| event)
            .filter(|event| event.generation > then.number())
            .collect();
        let are_other_deltas =
            between.iter().all(|event| event.kind == EventKind::Apply && event.feed.as_ref() != Some(feed));
        if !are_other_deltas || between.is_empty() || then.number() + between.len() as u64 != current.number()
        {
            return Ok(None);
        }
        let now = not_before(&current.manifest, heading.event.time.as_second());
        let (mut census, mut counts) = (current.manifest.census.clone(), Counts::default());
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
        let mut moved = GenerationHeader::after(Some(current), EventKind::Apply, now, totals);
        (moved.event.files, moved.event.feed) = (heading.event.files.clone(), Some(feed.clone()));
        let mut log = heading.feeds.get(feed).cloned().unwrap_or_default();
        log.files.last_mut().into_iter().for_each(|file| file.generation = moved.event.generation);
        moved.feeds.insert(feed.clone(), log);
        Ok(Some(Proposal { heading: moved, content: Content::Patch(patch) }))
    }

    pub fn propose_table(&self, changes: Changes, force: bool) -> Result<Proposal, StoreError> {
        let current = self.load_for_replacing()?;
        let proposal = self.propose_whole(EventKind::Build, current.as_ref(), changes)?;
        if !force {
            refuse_shrinking(
                proposal.heading.census.rows,
                current.map_or(0, |current| current.manifest.census.rows),
            )?;
        }
        Ok(proposal)
    }

    /// The table as it is, with the dates of its ports, which a dump would lose.
    pub fn propose_current(&self, now: Timestamp) -> Result<Proposal, StoreError> {
        let current = self.current(Verification::Checksums)?;
        let census = current.manifest.census.clone();
        let counts = Counts { unchanged: census.rows, ..Counts::default() };
        let totals = Totals { census, counts, notes: Vec::new() };
        let heading = GenerationHeader::after(Some(&current), EventKind::Build, now, totals);
        Ok(Proposal { heading, content: Content::Whole(current.table) })
    }

    pub fn propose_rollback(&self, target: Option<u64>, now: Timestamp) -> Result<Proposal, StoreError> {
        let now = self.newest_manifest()?.map_or(now, |newest| not_before(&newest, now));
        let Rollback { mut manifest, restored, current } = self.plan_rollback(target, now, &mut |_| {})?;
        let content = match &current {
            Some(current) => {
                let restored = self.with_past_of(&current.table, restored, &mut manifest)?;
                self.patch_between(&current.table, &restored, now)?
            }
            None => Content::Whole(restored),
        };
        let follows = current.map(|current| current.manifest.identity());
        Ok(Proposal { heading: GenerationHeader::of(manifest, follows), content })
    }

    fn propose_whole(
        &self,
        kind: EventKind,
        current: Option<&Generation>,
        mut changes: Changes,
    ) -> Result<Proposal, StoreError> {
        let (now, origin) =
            (changes.now, Provenance::take(&mut changes, kind, current.map(|current| &current.manifest))?);
        let product = if kind == EventKind::Build { Product::Replacement } else { Product::Base };
        let (base, totals) = self.write_scratch(|sink| {
            let existing = current.iter().flat_map(|old| old.table.entries());
            let mut rewrite = Rewrite::new(product, now, Census::default(), sink);
            rewrite.is_first_table = current.is_none();
            rewrite.run(existing, changes.into_sorted()?)
        })?;
        let heading = GenerationHeader::after(current, kind, now, totals).with(origin);
        Ok(Proposal { heading, content: Content::Whole(Table { base, overlay: None }) })
    }

    fn patch_between(&self, before: &Table, after: &Table, now: Timestamp) -> Result<Content, StoreError> {
        let (patch, ()) = self.write_scratch(|sink| {
            cell_pairs(before, after)
                .filter(|(_, old, new)| !are_alike(old, new, now))
                .try_for_each(|(pattern, _, new)| sink.push(pattern, new))
        })?;
        Ok(Content::Patch(patch))
    }
}

/// Nodes merge by the log's clock, so it must not go back when a publisher's does.
fn not_before(manifest: &Manifest, now: Timestamp) -> Timestamp {
    now.max(manifest.event.time.as_second())
}
