//! The two changes that make a generation from rows: build and apply.

use super::draft::{Draft, Sink};
use super::rewrite::{Product, Rewrite};
use super::{
    Census, Changes, Counts, DEFAULT_KEEP_GENERATIONS, Difference, Event, EventKind, Generation,
    MAX_OVERLAY_PATTERNS, Manifest, Receipt, Store, StoreError, Verification,
};
use crate::snapshot::{Table, Timestamp};

#[derive(Default)]
pub struct Options<'a> {
    /// Let a build shrink the table by more than half.
    pub force: bool,
    /// The id of a base that a running router has checked, so that a small delta need not read all of it.
    pub checked_base: Option<u64>,
    /// `None` keeps the directory's current setting.
    pub keep_generations: Option<u32>,
    /// If history has a change with this key, that one is returned and none is made.
    pub receipt: Option<Receipt>,
    /// Write nothing, and tell this of each key that would change.
    pub dry_run: Option<&'a mut dyn FnMut(&Difference)>,
    /// Hears how many rows have been written.
    pub progress: Option<&'a dyn Fn(u64)>,
}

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
        let (now, files) = (changes.now, std::mem::take(&mut changes.sources));
        let overlaid = current.filter(|_| matches!(product, Product::Overlay(_)));
        let is_dry_run = options.dry_run.is_some();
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
        let receipt = options.receipt;
        let event = |counts, census: &Census| Event {
            files,
            receipt,
            ..new_event(generation, now, kind, counts, census)
        };
        if is_dry_run {
            let (census, counts) = rewrite(&mut Sink::default())?;
            return Ok(Commit { event: event(counts, &census), is_replay: false, cleanup_error: None });
        }

        let draft = Draft::create(self.tables().join("draft.tmp"))?;
        let (snapshot, (census, counts)) = draft.write_snapshot(rewrite)?;
        if kind == EventKind::Build && !options.force {
            refuse_shrinking(census.rows, current.map_or(0, |current| current.manifest.census.rows))?;
        }
        draft.install(&self.snapshot_path(snapshot.id()))?;
        let inherited_keep = current.map(|current| current.manifest.keep_generations);
        self.commit(Manifest {
            event: event(counts, &census),
            base: overlaid.map_or(snapshot.id(), |current| current.manifest.base),
            overlay: overlaid.map(|_| snapshot.id()),
            census,
            change: generation,
            undo_to: current.map(Generation::number),
            keep_generations: options.keep_generations.or(inherited_keep).unwrap_or(DEFAULT_KEEP_GENERATIONS),
            position: None,
        })
    }

    pub(super) fn commit(&self, manifest: Manifest) -> Result<Commit, StoreError> {
        self.write_manifest(&manifest)?;
        Ok(Commit {
            cleanup_error: self.prune(manifest.keep_generations).err(),
            is_replay: false,
            event: manifest.event,
        })
    }
}

/// A cut download or a wrong file most often shows as a table that is far too small.
pub(super) fn refuse_shrinking(new: u64, current: u64) -> Result<(), StoreError> {
    if new * 2 < current { Err(StoreError::Shrinks { new, current }) } else { Ok(()) }
}

pub(super) fn new_event(
    generation: u64,
    now: Timestamp,
    kind: EventKind,
    counts: Counts,
    census: &Census,
) -> Event {
    let time = jiff::Timestamp::from_second(now).unwrap_or_default();
    Event {
        generation,
        time,
        kind,
        files: Vec::new(),
        counts,
        rows: census.rows,
        restored: None,
        undid: Vec::new(),
        receipt: None,
    }
}
