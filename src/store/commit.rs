//! The two changes that make a generation from rows: build and apply.

use super::draft::{Draft, Sink};
use super::heading::{Provenance, new_event, refuse_shrinking};
use super::rewrite::{Product, Rewrite, Totals};
use super::{
    Changes, Event, EventKind, Generation, MAX_OVERLAY_PATTERNS, Manifest, Options, Store, StoreError,
    Verification,
};
use crate::snapshot::Table;

/// A change that is durable, or in a dry run one that would be made.
#[derive(Debug)]
pub struct Commit {
    pub event: Event,
    /// It was made earlier, for the same receipt.
    pub is_replay: bool,
    /// Removing old generations failed. The change itself stands.
    pub cleanup_error: Option<StoreError>,
}

impl Store {
    /// Replaces the whole table.
    pub fn build(&self, changes: Changes, options: Options) -> Result<Commit, StoreError> {
        let _lock = self.lock()?;
        if let Some(earlier) = self.screen(&options)? {
            return Ok(earlier);
        }
        let current = self.load_for_replacing()?;
        self.commit_rows(EventKind::Build, current.as_ref(), Product::Replacement, changes, options)
    }

    /// A build is the way out of a damaged generation, so it must not need that one.
    pub(super) fn load_for_replacing(&self) -> Result<Option<Generation>, StoreError> {
        match self.load_last_good() {
            Err(error) if error.is_newer_format() => Err(error),
            loaded => Ok(loaded.ok().and_then(|(generation, _)| generation)),
        }
    }

    /// Applies deltas to the current table, or to an empty one if there is none.
    pub fn apply(&self, changes: Changes, options: Options) -> Result<Commit, StoreError> {
        let _lock = self.lock()?;
        if let Some(earlier) = self.screen(&options)? {
            return Ok(earlier);
        }
        if changes.delivery.as_ref().is_some_and(|delivery| delivery.feed_id().is_some()) {
            let proposal = self.propose_delta(changes, options.checked_base)?;
            return self.commit(self.install_proposal(proposal, None, &options)?);
        }
        let load = |verification| {
            self.load_newest(verification).map_err(|error| StoreError::UnsoundCurrent(error.into()))
        };
        let fits_overlay = |table: &Table| table.overlay_patterns() + changes.rows() <= MAX_OVERLAY_PATTERNS;
        let mut current = load(options.checked_base.map_or(Verification::Checksums, Verification::Trusting))?;
        if options.checked_base.is_some()
            && current.as_ref().is_some_and(|current| !fits_overlay(&current.table))
        {
            // Damage must never be copied into a new base, under a fresh checksum.
            current = load(Verification::Checksums)?;
        }
        let product = match &current {
            Some(current) if fits_overlay(&current.table) => Product::Overlay(&current.table.base),
            _ => Product::Base,
        };
        self.commit_rows(EventKind::Apply, current.as_ref(), product, changes, options)
    }

    /// Returns the change that this request has made already, if it has.
    pub(super) fn screen(&self, options: &Options) -> Result<Option<Commit>, StoreError> {
        if options.dry_run.is_none() {
            self.refuse_if_in_fleet()?;
        }
        let earlier = options.receipt.as_ref().map(|receipt| self.made_for(receipt)).transpose()?.flatten();
        Ok(earlier.map(|event| Commit { event, is_replay: true, cleanup_error: None }))
    }

    fn commit_rows(
        &self,
        kind: EventKind,
        current: Option<&Generation>,
        product: Product,
        mut changes: Changes,
        options: Options,
    ) -> Result<Commit, StoreError> {
        let generation = self.newest()?.map_or(1, |newest| newest + 1);
        let (now, origin) =
            (changes.now, Provenance::take(&mut changes, kind, self.newest_manifest()?.as_ref())?);
        let overlaid = current.filter(|_| matches!(product, Product::Overlay(_)));
        let is_dry_run = options.dry_run.is_some();
        let (keep_generations, keep_seconds) =
            options.retention_after(current.map(|current| &current.manifest));
        let rewrite = |sink: &mut Sink| {
            let census = overlaid.map(|current| current.manifest.census.clone()).unwrap_or_default();
            let mut rewrite = Rewrite::new(product, now, census, sink);
            rewrite.observer = options.dry_run.map(|observer| observer as _);
            rewrite.progress = options.progress;
            rewrite.is_first_table = current.is_none();
            match overlaid {
                Some(current) => rewrite.run(current.table.overlay_entries(), changes.into_sorted()?),
                None => {
                    rewrite.run(current.iter().flat_map(|old| old.table.entries()), changes.into_sorted()?)
                }
            }
        };
        let conclude = |mut totals: Totals| {
            if kind == EventKind::Apply && generation == 1 && !is_dry_run {
                totals
                    .notes
                    .push("the data directory held no table, so this delta has started a new one".to_owned());
            }
            let (event, census) = new_event(generation, now, kind, totals);
            (origin.describe(Event { receipt: options.receipt, ..event }), census)
        };
        if is_dry_run {
            let ((event, _), _) = conclude(rewrite(&mut Sink::default())?);
            return Ok(Commit { event, is_replay: false, cleanup_error: None });
        }

        let draft = Draft::create(self.tables().join("draft.tmp"))?;
        let (snapshot, totals) = draft.write_snapshot(rewrite)?;
        let ((event, feeds), census) = conclude(totals);
        if kind == EventKind::Build && !options.force {
            refuse_shrinking(census.rows, current.map_or(0, |current| current.manifest.census.rows))?;
        }
        draft.install(&self.snapshot_path(snapshot.id()))?;
        self.commit(Manifest {
            event,
            base: overlaid.map_or(snapshot.id(), |current| current.manifest.base),
            overlay: overlaid.map(|_| snapshot.id()),
            census,
            change: generation,
            undo_to: current.map(Generation::number),
            keep_generations,
            keep_seconds,
            feeds,
            position: None,
            lineage: Default::default(),
        })
    }

    pub(super) fn commit(&self, manifest: Manifest) -> Result<Commit, StoreError> {
        self.write_manifest(&manifest)?;
        Ok(Commit { cleanup_error: self.prune(&manifest).err(), is_replay: false, event: manifest.event })
    }
}
