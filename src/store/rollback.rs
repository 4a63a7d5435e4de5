//! Brings back an earlier generation's content, as a new generation.

use super::diff::cell_pairs;
use super::feed_log::undone_after;
use super::findings::Findings;
use super::heading::new_event;
use super::past::{are_alike, restore};
use super::rewrite::Totals;
use super::{
    Commit, Counts, Difference, Event, EventKind, Generation, Manifest, Options, Store, StoreError,
    Verification, differences,
};
use crate::snapshot::{Table, Timestamp, join};

/// A rollback that is worked out and not yet made.
pub(super) struct Rollback {
    pub manifest: Manifest,
    pub restored: Table,
    /// `None` if it is damaged.
    pub current: Option<Generation>,
}

impl Store {
    /// Brings back the content of `target`, or undoes the latest change not yet undone.
    pub fn rollback(
        &self,
        target: Option<u64>,
        now: Timestamp,
        mut options: Options,
    ) -> Result<Commit, StoreError> {
        self.newest()?.ok_or_else(|| StoreError::Empty(self.root().to_owned()))?;
        let _lock = self.lock()?;
        if let Some(earlier) = self.screen(&options)? {
            return Ok(earlier);
        }
        if let Some(observer) = options.dry_run.take() {
            let event = self.plan_rollback(target, now, observer)?.manifest.event;
            return Ok(Commit { event, is_replay: false, cleanup_error: None });
        }
        let Rollback { mut manifest, restored, current } = self.plan_rollback(target, now, &mut |_| {})?;
        if let Some(current) = current {
            let mut with_past = manifest.clone();
            let table = self.with_past_of(&current.table, restored, &mut with_past);
            // The earlier files are whole without it, and a rollback must work on a disk that is nearly full.
            match table.and_then(|table| table.overlay.map(|overlay| self.install(&overlay)).transpose()) {
                Ok(overlay) => manifest = Manifest { overlay, ..with_past },
                Err(error) => {
                    tracing::warn!("numbers that this rollback takes away get no porting window: {error}")
                }
            }
        }
        (manifest.keep_generations, manifest.keep_seconds) = options.retention_after(Some(&manifest));
        manifest.event.receipt = options.receipt;
        self.commit(manifest)
    }

    /// `observer` hears of each key that it changes.
    pub(super) fn plan_rollback(
        &self,
        target: Option<u64>,
        now: Timestamp,
        observer: &mut dyn FnMut(&Difference),
    ) -> Result<Rollback, StoreError> {
        let newest = self.newest()?.ok_or_else(|| StoreError::Empty(self.root().to_owned()))?;
        let from = match self.manifest(newest) {
            Err(error) if error.is_newer_format() => return Err(error),
            from => from.ok(),
        };
        let target = match (target, &from) {
            (Some(target), _) => target,
            (None, Some(from)) => from.undo_to.ok_or(StoreError::NothingToUndo)?,
            (None, None) => newest.saturating_sub(1),
        };
        let restored = self.load(target, Verification::Checksums)?;

        // A damaged generation can be rolled back too; only the counts are then unknown.
        let (mut counts, mut findings) = (Counts::default(), Findings::default());
        let current = self.load(newest, Verification::Beyond(&restored.table)).ok();
        if let Some(current) = &current {
            for key in differences(&current.table, &restored.table, now) {
                counts.count(key.change());
                findings.compare_schedules(key.pattern, [&key.before, &key.after], now);
                observer(&key);
            }
        }
        let still_in = self.lineage(target);
        let totals =
            Totals { census: restored.manifest.census.clone(), counts, notes: findings.notes().collect() };
        let event = Event {
            restored: Some(target),
            undid: self.lineage(newest).into_iter().filter(|change| !still_in.contains(change)).collect(),
            ..new_event(newest + 1, now, EventKind::Rollback, totals).0
        };
        let latest = from.as_ref().unwrap_or(&restored.manifest);
        let (keep_generations, keep_seconds) = (latest.keep_generations, latest.keep_seconds);
        let feeds = undone_after(&latest.feeds, target);
        let manifest = Manifest {
            event,
            keep_generations,
            keep_seconds,
            feeds,
            position: None,
            lineage: Default::default(),
            ..restored.manifest
        };
        Ok(Rollback { manifest, restored: restored.table, current })
    }

    /// `restored`, with an overlay that remembers the rows of `current` that it displaces. Rows that have expired
    /// meanwhile leave it, and leave the counts in its `manifest`.
    pub(super) fn with_past_of(
        &self,
        current: &Table,
        restored: Table,
        manifest: &mut Manifest,
    ) -> Result<Table, StoreError> {
        let now = manifest.event.time.as_second();
        let (overlay, ()) = self.write_scratch(|sink| {
            let changed = cell_pairs(current, &restored).filter(|(_, old, new)| !are_alike(old, new, now));
            let mut cell = Vec::new();
            let changed = changed.map(|(pattern, old, new)| (pattern, (old, new)));
            join(restored.overlay_entries(), changed).try_for_each(|(pattern, kept, changed)| match changed {
                Some((old, new)) => {
                    restore(old, new, now, &mut cell);
                    manifest.census.replace(pattern, new, &cell);
                    sink.push(pattern, &cell)
                }
                None => sink.push(pattern, kept.unwrap_or_default()),
            })
        })?;
        manifest.event.rows = manifest.census.rows;
        Ok(Table { base: restored.base, overlay: (overlay.patterns() > 0).then_some(overlay) })
    }

    /// The changes that a generation holds, newest first, as far back as manifests are kept.
    fn lineage(&self, generation: u64) -> Vec<u64> {
        let mut changes = Vec::new();
        let mut next = Some(generation);
        while let Some(generation) = next {
            let manifest = self.manifest(generation).ok();
            changes.push(manifest.as_ref().map_or(generation, |manifest| manifest.change));
            next = manifest.and_then(|manifest| manifest.undo_to).filter(|&earlier| earlier < generation);
        }
        changes
    }
}
