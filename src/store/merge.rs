//! Folds the overlay into a new base. The long part runs without the writer lock,
//! so deltas go on meanwhile; they become the new base's overlay.

use std::fs::{File, TryLockError};

use super::draft::Draft;
use super::error::At;
use super::past::are_alike;
use super::rewrite::{Product, Rewrite, Totals};
use super::{Census, Files, Part, Store, StoreError, Verification};
use crate::snapshot::{ListName, Snapshot, Table, Timestamp, join};

/// A new base that is written but not yet part of any generation.
#[derive(Debug)]
pub struct Merged {
    from: Part,
    draft: Draft,
    base: Snapshot,
    census: Census,
    now: Timestamp,
    /// Declared last, so that the draft is gone before another merge can start.
    _merge_lock: File,
}

impl Store {
    /// Writes the current table as one base. `None` if there is no overlay, or another merge is running.
    pub fn prepare_merge(&self, now: Timestamp) -> Result<Option<Merged>, StoreError> {
        self.prepare_merge_of(None, now)
    }

    pub fn prepare_merge_of(
        &self,
        list: Option<&ListName>,
        now: Timestamp,
    ) -> Result<Option<Merged>, StoreError> {
        let merge_lock = File::open(self.tables()).at(&self.tables())?;
        match merge_lock.try_lock() {
            Err(TryLockError::WouldBlock) => return Ok(None),
            locked => locked.map_err(Into::into).at(&self.tables())?,
        }
        let from = self.newest_part(list, Verification::Checksums)?;
        let Some(from) = from.filter(|from| from.table.overlay.is_some()) else { return Ok(None) };
        // By the log's clock, so that what a node holds does not depend on when it merged.
        let now = if from.manifest.position.is_some() { from.manifest.event.time.as_second() } else { now };
        let draft = Draft::create(self.tables().join("merge.tmp"))?;
        let (base, Totals { census, .. }) = self.write_as_base(&draft, &from.table, now)?;
        draft.sync()?;
        Ok(Some(Merged { from, draft, base, census, now, _merge_lock: merge_lock }))
    }

    pub(super) fn write_as_base(
        &self,
        draft: &Draft,
        table: &Table,
        now: Timestamp,
    ) -> Result<(Snapshot, Totals), StoreError> {
        draft.write_snapshot(|sink| {
            let rewrite = Rewrite::new(Product::Base, now, Census::default(), sink);
            rewrite.run(table.entries(), self.changes(now)?.into_sorted()?)
        })
    }

    /// Puts a merged base under the current generation, whose number and content stay as they are.
    /// Returns false if the base has been replaced since, which makes the merge useless.
    pub fn finish_merge(&self, merged: Merged) -> Result<bool, StoreError> {
        let _lock = self.lock()?;
        let current =
            self.newest_part(merged.from.list.as_ref(), Verification::Beyond(&merged.from.table))?;
        let has_same_base =
            |current: &Part| current.exists() && current.table.base.id() == merged.from.table.base.id();
        let Some(current) = current.filter(has_same_base) else { return Ok(false) };
        let mut census = merged.census.clone();
        let overlay_draft = Draft::create(self.tables().join("draft.tmp"))?;
        let (overlay, ()) = overlay_draft.write_snapshot(|sink| {
            for (pattern, then, now) in
                join(merged.from.table.overlay_entries(), current.table.overlay_entries())
            {
                if then == now {
                    continue;
                }
                let (in_base, wanted) =
                    (merged.base.get(pattern).unwrap_or_default(), current.table.cell(pattern));
                if !are_alike(in_base, wanted, merged.now) {
                    census.replace(pattern, in_base, wanted);
                    sink.push(pattern, wanted)?;
                }
            }
            Ok(())
        })?;

        let base = merged.base.id();
        merged.draft.install(&self.snapshot_path(base))?;
        let overlay = (overlay.patterns() > 0).then(|| overlay.id());
        if let Some(id) = overlay {
            overlay_draft.install(&self.snapshot_path(id))?;
        }
        let mut manifest = current.manifest;
        match current.list.and_then(|list| manifest.lists.get_mut(&list)) {
            Some(list) => (list.files, list.summary.rows) = (Files { base, overlay }, census.rows),
            None => (manifest.base, manifest.overlay, manifest.census) = (base, overlay, census),
        }
        self.write_manifest(&manifest)?;
        self.prune(&manifest)?;
        Ok(true)
    }
}
