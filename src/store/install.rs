//! Puts the files of a proposal in place, so that its manifest can be committed.

use super::draft::Draft;
use super::rewrite::{Product, Rewrite};
use super::{
    Census, Content, GenerationHeader, MAX_OVERLAY_PATTERNS, Manifest, Options, Position, Proposal, Store,
    StoreError, Verification,
};
use crate::snapshot::{Snapshot, Table, Timestamp, join};

/// A patch that is this much smaller than the base goes live as an overlay, however large, and is merged afterwards.
const BASE_TO_PATCH: u64 = 32;

impl Store {
    /// The caller holds the writer lock.
    pub(super) fn install_proposal(
        &self,
        Proposal { heading, content }: Proposal,
        position: Option<Position>,
        options: &Options,
    ) -> Result<Manifest, StoreError> {
        let GenerationHeader { event, change, undo_to, census, feeds, .. } = heading;
        let (base, overlay) = match content {
            Content::Whole(table) => {
                (self.install(&table.base)?, table.overlay.map(|file| self.install(&file)).transpose()?)
            }
            Content::Patch(patch) => self.install_patched(&patch, event.time.as_second(), options)?,
        };
        let (keep_generations, keep_seconds) = options.retention_after(self.newest_manifest()?.as_ref());
        Ok(Manifest {
            event,
            base,
            overlay,
            census,
            change,
            undo_to,
            keep_generations,
            keep_seconds,
            feeds,
            position,
            lineage: Default::default(),
        })
    }

    fn install_patched(
        &self,
        patch: &Snapshot,
        now: Timestamp,
        options: &Options,
    ) -> Result<(u64, Option<u64>), StoreError> {
        let unsound = |error: StoreError| {
            if error.may_pass() { error } else { StoreError::UnsoundCurrent(error.into()) }
        };
        let Table { base, overlay } = self
            .current(options.checked_base.map_or(Verification::Checksums, Verification::Trusting))
            .map_err(unsound)?
            .table;
        let (overlay, ()) = self.write_scratch(|sink| {
            join(overlay.iter().flat_map(|overlay| overlay.entries()), patch.entries())
                .filter(|(pattern, _, new)| {
                    new.is_none_or(|new| new != base.get(*pattern).unwrap_or_default())
                })
                .try_for_each(|(pattern, old, new)| sink.push(pattern, new.or(old).unwrap_or_default()))
        })?;
        if overlay.patterns() <= MAX_OVERLAY_PATTERNS.max(base.patterns() / BASE_TO_PATCH) {
            return Ok((base.id(), Some(self.install(&overlay)?)));
        }
        // Damage must never be copied into a new base, under a fresh checksum.
        base.check()
            .map_err(|cause| unsound(StoreError::Snapshot { path: self.snapshot_path(base.id()), cause }))?;
        let (table, draft) =
            (Table { base, overlay: Some(overlay) }, Draft::create(self.tables().join("draft.tmp"))?);
        let (merged, _) = draft.write_snapshot(|sink| {
            Rewrite::new(Product::Base, now, Census::default(), sink)
                .run(table.entries(), self.changes(now)?.into_sorted()?)
        })?;
        draft.install(&self.snapshot_path(merged.id())).map(|()| (merged.id(), None))
    }
}
