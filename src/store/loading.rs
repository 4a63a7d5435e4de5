//! Maps and verifies a generation: all of it for a router, or only the part that a command reads or changes.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Census, Files, Manifest, Store, StoreError};
use crate::snapshot::{ListName, Snapshot, SnapshotError, Table};

/// A loaded generation.
#[derive(Clone, Debug)]
pub struct Generation {
    pub manifest: Manifest,
    pub table: Table,
    pub lists: BTreeMap<ListName, Table>,
    /// The manifest's other lists. A damaged one must not take the table out of service.
    pub unloadable: BTreeMap<ListName, Arc<StoreError>>,
}

impl Generation {
    pub fn number(&self) -> u64 {
        self.manifest.event.generation
    }

    /// The table, and then each list.
    pub fn parts(&self) -> impl Iterator<Item = (Option<&ListName>, &Table)> {
        [(None, &self.table)].into_iter().chain(self.lists.iter().map(|(name, list)| (Some(name), list)))
    }

    /// Fails if a list could not be loaded.
    pub fn whole(mut self) -> Result<Self, StoreError> {
        self.unloadable
            .pop_first()
            .map_or(Ok(self), |(list, error)| Err(StoreError::UnsoundList(list, error)))
    }
}

/// The table or one list, as a generation has it.
#[derive(Clone, Debug)]
pub struct Part {
    pub manifest: Manifest,
    pub list: Option<ListName>,
    /// Empty if the generation does not have it.
    pub table: Table,
}

impl Part {
    pub fn number(&self) -> u64 {
        self.manifest.event.generation
    }

    pub fn exists(&self) -> bool {
        self.manifest.files_of(self.list.as_ref()).is_some()
    }

    pub fn census(&self) -> Census {
        self.manifest.census_of(self.list.as_ref())
    }
}

/// How closely a generation's files are examined as they are loaded.
#[derive(Clone, Copy, Debug)]
pub enum Verification<'a> {
    /// Every checksum.
    Checksums,
    /// Every checksum but that of the file with this id.
    Trusting(u64),
    /// Every checksum, except that files which this table has mapped are shared with it.
    Beyond(&'a Table),
    /// The same, for a generation's table and lists.
    BeyondGeneration(&'a Generation),
    /// Every checksum and every entry.
    Entries,
}

impl Verification<'_> {
    /// `checked_base` is as in [`super::Options`].
    pub fn unless_checked(checked_base: Option<u64>) -> Self {
        checked_base.map_or(Self::Checksums, Self::Trusting)
    }

    fn mapped(self, id: u64) -> Option<Arc<Snapshot>> {
        let in_table = |table: &Table| table.files().find(|file| file.id() == id).cloned();
        match self {
            Self::Beyond(table) => in_table(table),
            Self::BeyondGeneration(generation) => generation.parts().find_map(|(_, table)| in_table(table)),
            _ => None,
        }
    }
}

impl Store {
    pub fn load(&self, generation: u64, verification: Verification) -> Result<Generation, StoreError> {
        self.open_steadily(generation, |manifest| {
            let table = self.open(manifest.table_files(), verification)?;
            let (mut lists, mut unloadable) = (BTreeMap::new(), BTreeMap::new());
            for (name, list) in &manifest.lists {
                match self.open(list.files, verification) {
                    Ok(list) => drop(lists.insert(name.clone(), list)),
                    Err(error) if error.is_newer_format() || self.manifest(generation)? != *manifest => {
                        return Err(error);
                    }
                    Err(error) => drop(unloadable.insert(name.clone(), Arc::new(error))),
                }
            }
            Ok(Generation { manifest: manifest.clone(), table, lists, unloadable })
        })
    }

    pub fn load_newest(&self, verification: Verification) -> Result<Option<Generation>, StoreError> {
        self.with_newest(|generation| self.load(generation, verification))
    }

    /// The newest generation, which must exist.
    pub fn current(&self, verification: Verification) -> Result<Generation, StoreError> {
        self.load_newest(verification)?.ok_or_else(|| self.absence_of(None))
    }

    /// The newest generation that is sound, and what is wrong with the newest of all if that is not it.
    pub fn load_last_good(&self) -> Result<(Option<Generation>, Option<StoreError>), StoreError> {
        self.last_good(|generation| self.load(generation, Verification::Checksums))
    }

    pub fn load_part(
        &self,
        generation: u64,
        list: Option<&ListName>,
        verification: Verification,
    ) -> Result<Part, StoreError> {
        self.open_steadily(generation, |manifest| {
            let table = manifest
                .files_of(list)
                .map_or_else(|| self.empty(), |files| self.open(files, verification))?;
            Ok(Part { manifest: manifest.clone(), list: list.cloned(), table })
        })
    }

    /// `None` if there is no generation.
    pub fn newest_part(
        &self,
        list: Option<&ListName>,
        verification: Verification,
    ) -> Result<Option<Part>, StoreError> {
        self.with_newest(|generation| self.load_part(generation, list, verification))
    }

    /// As `generation` has it, or else the newest. It must exist.
    pub fn existing_part(
        &self,
        generation: Option<u64>,
        list: Option<&ListName>,
    ) -> Result<Part, StoreError> {
        let part = match generation {
            Some(generation) => Some(self.load_part(generation, list, Verification::Checksums)?),
            None => self.newest_part(list, Verification::Checksums)?,
        };
        part.filter(Part::exists).ok_or_else(|| self.absence_of(list))
    }

    pub fn absence_of(&self, list: Option<&ListName>) -> StoreError {
        list.map_or_else(
            || StoreError::Empty(self.root().to_owned()),
            |list| StoreError::NoSuchList(list.clone()),
        )
    }

    /// A build is the way out of a damaged generation, so it must not need that one.
    pub(super) fn load_for_replacing(&self, list: Option<&ListName>) -> Result<Option<Part>, StoreError> {
        match self.last_good(|generation| self.load_part(generation, list, Verification::Checksums)) {
            Err(error) if error.is_newer_format() => Err(error),
            loaded => Ok(loaded.ok().and_then(|(part, _)| part)),
        }
    }

    /// The newest that can be read. A build takes from it whatever it does not replace.
    pub(super) fn last_good_manifest(&self) -> Result<Option<Manifest>, StoreError> {
        match self.last_good(|generation| self.manifest(generation)) {
            Err(StoreError::DamagedManifest { .. }) => Ok(None),
            Ok((_, Some(error))) if !matches!(error, StoreError::DamagedManifest { .. }) => Err(error),
            loaded => Ok(loaded?.0),
        }
    }

    pub(super) fn empty(&self) -> Result<Table, StoreError> {
        Snapshot::empty()
            .map(Table::from)
            .map_err(|cause| StoreError::Snapshot { path: self.tables(), cause })
    }

    /// Readers take no lock, so a merge may replace the files after the manifest is read.
    fn open_steadily<T>(
        &self,
        generation: u64,
        open: impl Fn(&Manifest) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let mut manifest = self.manifest(generation)?;
        loop {
            let error = match open(&manifest) {
                Err(error) => error,
                opened => return opened,
            };
            let again = self.manifest(generation)?;
            if again == manifest {
                return Err(error);
            }
            manifest = again;
        }
    }

    fn with_newest<T>(&self, load: impl Fn(u64) -> Result<T, StoreError>) -> Result<Option<T>, StoreError> {
        let mut newest = self.newest()?;
        while let Some(generation) = newest {
            match load(generation) {
                Ok(loaded) => return Ok(Some(loaded)),
                // Writers may have moved on and removed it.
                Err(error) => newest = Some(self.newest()?.filter(|&now| now != generation).ok_or(error)?),
            }
        }
        Ok(None)
    }

    fn last_good<T>(
        &self,
        load: impl Fn(u64) -> Result<T, StoreError>,
    ) -> Result<(Option<T>, Option<StoreError>), StoreError> {
        let damage = match self.with_newest(&load) {
            Ok(newest) => return Ok((newest, None)),
            Err(error) if error.is_newer_format() => return Err(error),
            Err(error) => error,
        };
        match self.generations()?.into_iter().rev().skip(1).find_map(|older| load(older).ok()) {
            Some(older) => Ok((Some(older), Some(damage))),
            None => Err(damage),
        }
    }

    fn open(&self, Files { base, overlay }: Files, verification: Verification) -> Result<Table, StoreError> {
        let open = |id: u64| {
            if let Some(mapped) = verification.mapped(id) {
                return Ok(mapped);
            }
            let path = self.snapshot_path(id);
            let examine = |snapshot: Snapshot| {
                match verification {
                    _ if snapshot.id() != id => {
                        Err(SnapshotError::Damaged("it is not the file that its name says"))
                    }
                    Verification::Trusting(trusted) if trusted == id => Ok(()),
                    Verification::Entries => snapshot.verify(),
                    _ => snapshot.check(),
                }
                .map(|()| Arc::new(snapshot))
            };
            Snapshot::open(&path).and_then(examine).map_err(|cause| StoreError::Snapshot { path, cause })
        };
        Ok(Table { base: open(base)?, overlay: overlay.map(open).transpose()? })
    }
}
