//! A change that is worked out against this directory and not made, for a fleet's nodes to adopt. It holds
//! finished cells, so that the result depends on no node's clock, configuration or version.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::commit::{new_event, refuse_shrinking};
use super::diff::cell_pairs;
use super::past::are_alike;
use super::rewrite::{Product, Rewrite};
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
        let Manifest { event, change, undo_to, census, .. } = manifest;
        Self { event, change, undo_to, census, follows }
    }

    fn after(
        current: Option<&Generation>,
        kind: EventKind,
        now: Timestamp,
        (census, counts): (Census, Counts),
    ) -> Self {
        let generation = current.map_or(1, |current| current.number() + 1);
        Self {
            event: new_event(generation, now, kind, counts, &census),
            change: generation,
            undo_to: current.map(Generation::number),
            census,
            follows: current.map(|current| current.manifest.identity()),
        }
    }
}

impl Store {
    /// `checked_base` is as in [`super::Options`].
    pub fn propose_delta(
        &self,
        mut changes: Changes,
        checked_base: Option<u64>,
    ) -> Result<Proposal, StoreError> {
        let Some(current) =
            self.load_newest(checked_base.map_or(Verification::Checksums, Verification::Trusting))?
        else {
            return self.propose_whole(EventKind::Apply, None, changes);
        };
        let (before, now) = (&current.table, not_before(&current.manifest, changes.now));
        let files = std::mem::take(&mut changes.sources);
        let (overlay, totals) = self.write_scratch(|sink| {
            let rewrite =
                Rewrite::new(Product::Overlay(&before.base), now, current.manifest.census.clone(), sink);
            rewrite.run(before.overlay_entries(), changes.into_sorted()?)
        })?;
        let mut heading = GenerationHeader::after(Some(&current), EventKind::Apply, now, totals);
        heading.event.files = files;
        let after = Table { base: Arc::clone(&before.base), overlay: Some(overlay) };
        Ok(Proposal { heading, content: self.patch_between(before, &after, now)? })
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
        let heading = GenerationHeader::after(Some(&current), EventKind::Build, now, (census, counts));
        Ok(Proposal { heading, content: Content::Whole(current.table) })
    }

    pub fn propose_rollback(&self, target: Option<u64>, now: Timestamp) -> Result<Proposal, StoreError> {
        let now = self.newest_manifest()?.map_or(now, |newest| not_before(&newest, now));
        let Rollback { mut manifest, restored, current } = self.plan_rollback(target, now)?;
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
        let (now, files) = (changes.now, std::mem::take(&mut changes.sources));
        let product = if kind == EventKind::Build { Product::Replacement } else { Product::Base };
        let (base, totals) = self.write_scratch(|sink| {
            let existing = current.iter().flat_map(|old| old.table.entries());
            let mut rewrite = Rewrite::new(product, now, Census::default(), sink);
            rewrite.is_first_table = current.is_none();
            rewrite.run(existing, changes.into_sorted()?)
        })?;
        let mut heading = GenerationHeader::after(current, kind, now, totals);
        heading.event.files = files;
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
