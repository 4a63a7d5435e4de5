//! A directory that follows a fleet: it makes no change of its own, and adopts the fleet's under the same numbers.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::PathBuf;

use super::directory::list;
use super::draft::{Draft, create_durably};
use super::error::At;
use super::rewrite::{Product, Rewrite};
use super::{
    Census, Content, DEFAULT_KEEP_GENERATIONS, Event, MAX_OVERLAY_PATTERNS, Manifest, Options, Position,
    Proposal, Store, StoreError, Verification,
};
use crate::snapshot::{Snapshot, Table, Timestamp, join};

impl Store {
    /// While it follows a fleet, [`Store::build`], [`Store::apply`] and [`Store::rollback`] refuse.
    pub fn set_follows_a_fleet(&self, follows: bool) -> Result<(), StoreError> {
        self.set_mark(self.fleet_mark(), follows)?;
        if follows { Ok(()) } else { self.set_catching_up(false) }
    }

    /// It is on its way from a whole table through the entries after it, and to route from it would undo ports.
    pub fn is_catching_up(&self) -> bool {
        self.catching_up_mark().exists()
    }

    pub fn set_catching_up(&self, is_catching_up: bool) -> Result<(), StoreError> {
        self.set_mark(self.catching_up_mark(), is_catching_up)
    }

    pub fn refuse_if_in_fleet(&self) -> Result<(), StoreError> {
        if self.fleet_mark().exists() { Err(StoreError::InFleet(self.root().to_owned())) } else { Ok(()) }
    }

    /// `None` if there is none, or it is damaged.
    pub fn newest_manifest(&self) -> Result<Option<Manifest>, StoreError> {
        match self.newest()?.map(|newest| self.manifest(newest)).transpose() {
            Err(StoreError::DamagedManifest { .. }) => Ok(None),
            // A writer has moved on and removed it.
            Err(StoreError::NotKept(gone)) if self.newest()? != Some(gone) => self.newest_manifest(),
            found => found,
        }
    }

    /// Makes a proposal the newest generation, and stores its position in the same step. It does nothing, and
    /// returns false, unless the newest one's identity is still `expected`. `past` joins the history.
    pub fn adopt(
        &self,
        Proposal { heading, content }: Proposal,
        (position, past): (Position, &[Event]),
        expected: Option<u64>,
        options: &Options,
    ) -> Result<bool, StoreError> {
        let _lock = self.lock()?;
        let own = self.newest_manifest()?;
        if own.as_ref().map(Manifest::identity) != expected {
            return Ok(false);
        }
        let (generation, newest) = (heading.event.generation, self.newest()?);
        let is_of_our_line = expected.is_some() && heading.follows == expected
            || own.as_ref().is_some_and(|own| own.position.is_some());
        let displaces = newest.is_some_and(|newest| !is_of_our_line || newest >= generation);
        let (base, overlay) = match content {
            Content::Whole(table) => {
                (self.install(&table.base)?, table.overlay.map(|file| self.install(&file)).transpose()?)
            }
            Content::Patch(patch) => self.install_patched(&patch, heading.event.time.as_second(), options)?,
        };
        let inherited_keep = own.map(|own| own.keep_generations);
        let manifest = Manifest {
            event: heading.event,
            base,
            overlay,
            census: heading.census,
            change: heading.change,
            undo_to: heading.undo_to,
            keep_generations: options.keep_generations.or(inherited_keep).unwrap_or(DEFAULT_KEEP_GENERATIONS),
            position: Some(position),
        };
        if displaces {
            self.set_aside()?;
        }
        if !past.is_empty() {
            self.append_to_log(past)?;
        }
        if displaces {
            self.displace_with(&manifest)?;
        }
        // A failure to tidy up is met again by the next change.
        self.commit(manifest).map(|_| true)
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
        if overlay.patterns() <= MAX_OVERLAY_PATTERNS {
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

    /// Keeps the generations that a fleet's table displaces, as a data directory of their own under `replaced/`.
    fn set_aside(&self) -> Result<(), StoreError> {
        let name = jiff::Timestamp::now().strftime("%Y%m%dT%H%M%S%.6fZ").to_string();
        let aside = Store::new(self.root().join("replaced").join(name));
        for (from, to) in [(self.tables(), aside.tables()), (self.manifests(), aside.manifests())] {
            create_durably(&to).at(&to)?;
            for name in list(&from)?.into_iter().filter(|name| !name.ends_with(".tmp")) {
                let (from, to) = (from.join(&name), to.join(&name));
                // Linking is refused for another user's file.
                fs::hard_link(&from, &to).or_else(|_| fs::copy(&from, &to).map(drop)).at(&to)?;
            }
            fs::File::open(&to).and_then(|directory| directory.sync_all()).at(&to)?;
        }
        unless_absent(fs::rename(self.log_path(), aside.log_path())).at(&self.log_path())?;
        tracing::warn!(
            "the fleet's table takes the place of this node's, which is kept in {}",
            aside.root().display()
        );
        Ok(())
    }

    /// The old newest stays the newest until the others are gone, so a crash leaves it or `manifest` current.
    fn displace_with(&self, manifest: &Manifest) -> Result<(), StoreError> {
        let mut others = self.generations()?;
        let newest = others.pop().filter(|&newest| newest != manifest.event.generation);
        let remove =
            |generation| fs::remove_file(self.manifest_path(generation)).at(&self.manifest_path(generation));
        others.into_iter().try_for_each(remove)?;
        self.write_manifest(manifest)?;
        newest.into_iter().try_for_each(remove)
    }

    fn fleet_mark(&self) -> PathBuf {
        self.root().join("fleet")
    }

    fn catching_up_mark(&self) -> PathBuf {
        self.root().join("catching-up")
    }

    fn set_mark(&self, mark: PathBuf, is_set: bool) -> Result<(), StoreError> {
        match (is_set, mark.exists()) {
            (true, false) => {
                self.create_directories()?;
                fs::write(&mark, "").and_then(|()| fs::File::open(self.root())?.sync_all()).at(&mark)
            }
            (false, true) => unless_absent(fs::remove_file(&mark)).at(&mark),
            _ => Ok(()),
        }
    }
}

fn unless_absent(result: io::Result<()>) -> io::Result<()> {
    result.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}
