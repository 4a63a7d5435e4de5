//! Puts the files of a proposal in place, so that its manifest can be committed.

use super::draft::Draft;
use super::{
    Content, Files, MAX_OVERLAY_PATTERNS, Manifest, Options, Part, Proposal, Store, StoreError, Verification,
};
use crate::snapshot::{ListName, Snapshot, Table, Timestamp, join};

/// A patch that is this much smaller than the base goes live as an overlay, however large, and is merged afterwards.
const BASE_TO_PATCH: u64 = 32;

impl Store {
    /// The caller holds the writer lock.
    pub(super) fn install_proposal(
        &self,
        Proposal { heading, content }: Proposal,
        options: &Options,
    ) -> Result<Manifest, StoreError> {
        let (newest, now) = (self.newest_manifest()?, heading.event.time.as_second());
        heading.into_manifest(options.retention_after(newest.as_ref()), |list| {
            match content.get(&list.cloned()) {
                Some(Content::Whole(table)) => self.install_table(table),
                Some(Content::Patch(patch)) => self.install_patched(list, patch, now, options),
                None => self.unchanged_files(newest.as_ref(), list),
            }
        })
    }

    pub(super) fn install_table(&self, Table { base, overlay }: &Table) -> Result<Files, StoreError> {
        Ok(Files {
            base: self.install(base)?,
            overlay: overlay.as_ref().map(|file| self.install(file)).transpose()?,
        })
    }

    /// Those that `newest` has. Where lists come before any table, an empty one stands in for it.
    pub(super) fn unchanged_files(
        &self,
        newest: Option<&Manifest>,
        list: Option<&ListName>,
    ) -> Result<Files, StoreError> {
        match (newest.and_then(|newest| newest.files_of(list)), list) {
            (Some(files), _) => Ok(files),
            (None, None) => self.install_table(&self.empty()?),
            (None, list) => Err(StoreError::UnsoundCurrent(self.absence_of(list).into())),
        }
    }

    fn install_patched(
        &self,
        list: Option<&ListName>,
        patch: &Snapshot,
        now: Timestamp,
        options: &Options,
    ) -> Result<Files, StoreError> {
        let unsound = |error: StoreError| {
            if error.may_pass() { error } else { StoreError::UnsoundCurrent(error.into()) }
        };
        let current =
            self.newest_part(list, Verification::unless_checked(options.checked_base)).map_err(unsound)?;
        let Table { base, overlay } =
            current.filter(Part::exists).ok_or_else(|| unsound(self.absence_of(list)))?.table;
        let (overlay, ()) = self.write_scratch(|sink| {
            join(overlay.iter().flat_map(|overlay| overlay.entries()), patch.entries())
                .filter(|(pattern, _, new)| {
                    new.is_none_or(|new| new != base.get(*pattern).unwrap_or_default())
                })
                .try_for_each(|(pattern, old, new)| sink.push(pattern, new.or(old).unwrap_or_default()))
        })?;
        if overlay.patterns() <= MAX_OVERLAY_PATTERNS.max(base.patterns() / BASE_TO_PATCH) {
            return Ok(Files { base: base.id(), overlay: Some(self.install(&overlay)?) });
        }
        // Damage must never be copied into a new base, under a fresh checksum.
        base.check()
            .map_err(|cause| unsound(StoreError::Snapshot { path: self.snapshot_path(base.id()), cause }))?;
        let (table, draft) =
            (Table { base, overlay: Some(overlay) }, Draft::create(self.tables().join("draft.tmp"))?);
        let (merged, _) = self.write_as_base(&draft, &table, now)?;
        draft.install(&self.snapshot_path(merged.id())).map(|()| Files { base: merged.id(), overlay: None })
    }
}
