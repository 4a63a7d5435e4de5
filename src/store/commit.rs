//! The two changes that make a generation from rows: build and apply.

use super::draft::{Draft, Sink};
use super::heading::{Intent, refuse_shrinking};
use super::past::Memory;
use super::rewrite::{Product, Rewrite};
use super::{
    Changes, Event, EventKind, Files, MAX_OVERLAY_PATTERNS, Manifest, Options, Part, Store, StoreError,
    Verification,
};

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
    /// Replaces the whole table, or one whole list.
    pub fn build(&self, changes: Changes, options: Options) -> Result<Commit, StoreError> {
        let _lock = self.lock()?;
        if let Some(earlier) = self.screen(&options)? {
            return Ok(earlier);
        }
        let current = self.load_for_replacing(changes.list())?;
        self.commit_rows(EventKind::Build, current.as_ref(), Product::Replacement, changes, options)
    }

    /// Applies deltas to the table or a list, or to an empty one if there is none.
    pub fn apply(&self, changes: Changes, options: Options) -> Result<Commit, StoreError> {
        let _lock = self.lock()?;
        if let Some(earlier) = self.screen(&options)? {
            return Ok(earlier);
        }
        if changes.delivery.as_ref().is_some_and(|delivery| delivery.feed_id().is_some()) {
            let proposal = self.propose_delta(changes, options.checked_base)?;
            return self.commit(self.install_proposal(proposal, &options)?);
        }
        let load = |verification| {
            self.newest_part(changes.list(), verification)
                .map_err(|error| StoreError::UnsoundCurrent(error.into()))
        };
        let fits_overlay = |part: &Part| {
            part.exists() && part.table.overlay_patterns() + changes.rows() <= MAX_OVERLAY_PATTERNS
        };
        let mut current = load(Verification::unless_checked(options.checked_base))?;
        if options.checked_base.is_some() && current.as_ref().is_some_and(|current| !fits_overlay(current)) {
            // Damage must never be copied into a new base, under a fresh checksum.
            current = load(Verification::Checksums)?;
        }
        let product = match &current {
            Some(current) if fits_overlay(current) => Product::Overlay(&current.table.base),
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
        current: Option<&Part>,
        product: Product,
        mut changes: Changes,
        options: Options,
    ) -> Result<Commit, StoreError> {
        let (generation, newest) =
            (self.newest()?.map_or(1, |newest| newest + 1), self.last_good_manifest()?);
        if newest.as_ref().map_or(1, |newest| newest.event.generation + 1) != generation {
            // What is not replaced would silently go back to an earlier generation.
            if changes.list.is_some() {
                self.manifest(generation - 1).map_err(|error| StoreError::UnsoundCurrent(error.into()))?;
            }
            let with_lists = newest.iter().filter(|older| !older.lists.is_empty());
            with_lists.for_each(|older| {
                changes.note(format!(
                    "warning: the newest manifest is damaged, so the lists are those of generation {}",
                    older.event.generation
                ))
            });
        }
        let (intent, exists) =
            (Intent::of(&mut changes, kind, newest.as_ref())?, current.is_some_and(Part::exists));
        let overlaid = current.filter(|_| matches!(product, Product::Overlay(_)));
        let (is_dry_run, retention) = (options.dry_run.is_some(), options.retention_after(newest.as_ref()));
        let rewrite = |sink: &mut Sink| {
            let mut rewrite =
                Rewrite::new(product, intent.now, overlaid.map(Part::census).unwrap_or_default(), sink);
            rewrite.observer = options.dry_run.map(|observer| observer as _);
            rewrite.progress = options.progress;
            rewrite.memory = Memory::of(intent.list.as_ref(), exists);
            match overlaid {
                Some(current) => rewrite.run(current.table.overlay_entries(), changes.into_sorted()?),
                None => {
                    rewrite.run(current.iter().flat_map(|old| old.table.entries()), changes.into_sorted()?)
                }
            }
        };
        if is_dry_run {
            let event = intent.event(generation, &rewrite(&mut Sink::default())?);
            return Ok(Commit { event, is_replay: false, cleanup_error: None });
        }

        let draft = Draft::create(self.tables().join("draft.tmp"))?;
        let (snapshot, mut totals) = draft.write_snapshot(rewrite)?;
        if kind == EventKind::Apply && !exists {
            let what = intent.list.as_ref().map_or("table".to_owned(), ToString::to_string);
            totals
                .notes
                .push(format!("the data directory held no {what}, so this delta has started a new one"));
        }
        let mut heading = intent.heading(generation, (newest.as_ref(), current.map(Part::number)), totals);
        heading.event.receipt = options.receipt;
        // A build passes over generations in which its own part is damaged. A rollback must not undo their other changes.
        if let Some(newest) = newest.as_ref().filter(|newest| {
            heading.event.list.is_some() || current.is_some_and(|sound| sound.manifest.lists != newest.lists)
        }) {
            heading.undo_to = Some(newest.event.generation);
        }
        if kind == EventKind::Build && !options.force {
            refuse_shrinking(&heading.event, current.map_or(0, |current| current.census().rows))?;
        }
        draft.install(&self.snapshot_path(snapshot.id()))?;
        let (changed, written) = (
            heading.event.list.clone(),
            Files {
                base: overlaid.map_or(snapshot.id(), |current| current.table.base.id()),
                overlay: overlaid.map(|_| snapshot.id()),
            },
        );
        self.commit(heading.into_manifest(retention, |list| {
            if list == changed.as_ref() { Ok(written) } else { self.unchanged_files(newest.as_ref(), list) }
        })?)
    }

    pub(super) fn commit(&self, manifest: Manifest) -> Result<Commit, StoreError> {
        self.write_manifest(&manifest)?;
        Ok(Commit { cleanup_error: self.prune(&manifest).err(), is_replay: false, event: manifest.event })
    }
}
