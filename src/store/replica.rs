//! A directory that follows a fleet: it makes no change of its own, and adopts the fleet's under the same numbers.

use std::fs;
use std::path::PathBuf;

use super::directory::list;
use super::draft::create_durably;
use super::error::{At, unless_absent};
use super::{Event, Holding, Lineage, Manifest, Options, Position, Proposal, REPLACED, Store, StoreError};

/// What a fleet's log says of a generation, besides its content.
pub struct Place<'a> {
    pub position: Position,
    /// `None` leaves it as it is.
    pub lineage: Option<&'a Lineage>,
    /// It joins the history.
    pub past: &'a [Event],
    /// The directory has changes that this generation lacks, so its table is kept in `replaced/`.
    pub undoes_changes: bool,
}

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

    /// The log has gone on without this directory's latest changes. That shows only until the log is trimmed.
    pub fn mark_as_forked(&self) -> Result<(), StoreError> {
        self.set_mark(self.forked_mark(), true)
    }

    pub fn holding(&self, newest: &Manifest) -> Holding {
        Holding {
            lineage: newest.position.map(|_| newest.lineage.clone()),
            entry: newest.position.map(|position| position.id),
            generation: newest.event.generation,
            time: newest.event.time,
            rows: newest.census.rows,
            is_forked: self.forked_mark().exists(),
        }
    }

    pub fn refuse_if_in_fleet(&self) -> Result<(), StoreError> {
        if self.fleet_mark().exists() { Err(StoreError::InFleet(self.root().to_owned())) } else { Ok(()) }
    }

    /// Makes a proposal the newest generation, and stores its position in the same step. It does nothing, and
    /// returns false, unless the newest one's identity is still `expected`.
    pub fn adopt(
        &self,
        proposal: Proposal,
        Place { position, lineage, past, undoes_changes }: Place,
        expected: Option<u64>,
        options: &Options,
    ) -> Result<bool, StoreError> {
        let _lock = self.lock()?;
        let own = self.newest_manifest()?;
        if own.as_ref().map(Manifest::identity) != expected {
            return Ok(false);
        }
        let heading = &proposal.heading;
        let (generation, newest) = (heading.event.generation, self.newest()?);
        let is_of_our_line = expected.is_some() && heading.follows == expected
            || own.as_ref().is_some_and(|own| own.position.is_some());
        let displaces =
            newest.is_some_and(|newest| undoes_changes || !is_of_our_line || newest >= generation);
        let lineage = lineage.or(own.as_ref().map(|own| &own.lineage)).cloned().unwrap_or_default();
        let manifest =
            Manifest { lineage, position: Some(position), ..self.install_proposal(proposal, options)? };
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
        self.commit(manifest)?;
        self.set_mark(self.forked_mark(), false).map(|()| true)
    }

    /// Keeps the generations that a fleet's table displaces, as a data directory of their own under `replaced/`.
    fn set_aside(&self) -> Result<(), StoreError> {
        let name = jiff::Timestamp::now().strftime("%Y%m%dT%H%M%S%.6fZ").to_string();
        let aside = Store::new(self.root().join(REPLACED).join(name));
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

    fn forked_mark(&self) -> PathBuf {
        self.root().join("forked")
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
