//! Folds the overlay into a new base. The long part runs without the writer lock,
//! so deltas go on meanwhile; they become the new base's overlay.

use std::fs::{File, TryLockError};

use super::draft::Draft;
use super::error::At;
use super::past::are_alike;
use super::rewrite::{Product, Rewrite, Totals};
use super::{Census, Generation, Manifest, Store, StoreError, Verification};
use crate::snapshot::{Snapshot, Timestamp, join};

/// A new base that is written but not yet part of any generation.
#[derive(Debug)]
pub struct Merged {
    from: Generation,
    draft: Draft,
    base: Snapshot,
    census: Census,
    now: Timestamp,
    /// Declared last, so that the draft is gone before another merge can start.
    _merge_lock: File,
}

impl Store {
    /// Writes the current content as one base. `None` if there is no overlay, or another merge is running.
    pub fn prepare_merge(&self, now: Timestamp) -> Result<Option<Merged>, StoreError> {
        let merge_lock = File::open(self.tables()).at(&self.tables())?;
        match merge_lock.try_lock() {
            Err(TryLockError::WouldBlock) => return Ok(None),
            locked => locked.map_err(Into::into).at(&self.tables())?,
        }
        let from = self.current(Verification::Checksums)?;
        if from.table.overlay.is_none() {
            return Ok(None);
        }
        // By the log's clock, so that what a node holds does not depend on when it merged.
        let now = if from.manifest.position.is_some() { from.manifest.event.time.as_second() } else { now };
        let draft = Draft::create(self.tables().join("merge.tmp"))?;
        let (base, Totals { census, .. }) = draft.write_snapshot(|sink| {
            let rewrite = Rewrite::new(Product::Base, now, Census::default(), sink);
            rewrite.run(from.table.entries(), self.changes(now)?.into_sorted()?)
        })?;
        draft.sync()?;
        Ok(Some(Merged { from, draft, base, census, now, _merge_lock: merge_lock }))
    }

    /// Puts a merged base under the current generation, whose number and content stay as they are.
    /// Returns false if the base has been replaced since, which makes the merge useless.
    pub fn finish_merge(&self, merged: Merged) -> Result<bool, StoreError> {
        let _lock = self.lock()?;
        let current = self.current(Verification::Beyond(&merged.from.table))?;
        if current.manifest.base != merged.from.manifest.base {
            return Ok(false);
        }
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
        let manifest = Manifest { base, overlay, census, ..current.manifest };
        self.write_manifest(&manifest)?;
        self.prune(&manifest)?;
        Ok(true)
    }
}
