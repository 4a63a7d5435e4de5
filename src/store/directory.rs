//! The files of a data directory: where they are, and how they are read back.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::draft::{create_durably, write_whole};
use super::error::At;
use super::{Changes, Manifest, StoreError};
use crate::snapshot::{Snapshot, SnapshotError, Table, Timestamp};

/// A loaded generation.
#[derive(Clone, Debug)]
pub struct Generation {
    pub manifest: Manifest,
    pub table: Table,
}

impl Generation {
    pub fn number(&self) -> u64 {
        self.manifest.event.generation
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
    /// Every checksum and every entry.
    Entries,
}

#[derive(Clone, Debug)]
pub struct Store {
    root: PathBuf,
}

impl Store {
    /// Touches nothing yet.
    pub fn new(root: impl Into<PathBuf>) -> Self {
        Self { root: root.into() }
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn create_directories(&self) -> Result<(), StoreError> {
        [self.tables(), self.manifests()]
            .iter()
            .try_for_each(|directory| create_durably(directory).at(directory))
    }

    /// Makes the directory if need be, and starts gathering the rows of a change.
    pub fn changes(&self, now: Timestamp) -> Result<Changes, StoreError> {
        self.create_directories()?;
        Ok(Changes::new(self.tables(), now))
    }

    /// The generations that have a manifest, oldest first.
    pub fn generations(&self) -> Result<Vec<u64>, StoreError> {
        let names = list(&self.manifests())?;
        let mut numbers: Vec<u64> =
            names.iter().filter_map(|name| name.strip_suffix(".manifest")?.parse().ok()).collect();
        numbers.sort_unstable();
        Ok(numbers)
    }

    pub fn newest(&self) -> Result<Option<u64>, StoreError> {
        Ok(self.generations()?.pop())
    }

    pub fn manifest(&self, generation: u64) -> Result<Manifest, StoreError> {
        // Far above any real one, which lists only its files' names and at most a thousand countries.
        const MAX_BYTES: u64 = 16 << 20;
        let path = self.manifest_path(generation);
        let mut bytes = Vec::new();
        match File::open(&path)
            .and_then(|file| io::Read::read_to_end(&mut io::Read::take(file, MAX_BYTES), &mut bytes))
        {
            Err(error) if error.kind() == ErrorKind::NotFound => return Err(StoreError::NotKept(generation)),
            read => read.at(&path)?,
        };
        let manifest = Manifest::decode(&bytes, &path)?;
        if manifest.event.generation != generation {
            let cause = format!("it describes generation {}", manifest.event.generation);
            return Err(StoreError::DamagedManifest { path, cause });
        }
        Ok(manifest)
    }

    pub fn load(&self, generation: u64, verification: Verification) -> Result<Generation, StoreError> {
        let mut manifest = self.manifest(generation)?;
        loop {
            let error = match self.open_table(&manifest, verification) {
                Ok(table) => return Ok(Generation { manifest, table }),
                Err(error) => error,
            };
            // Readers take no lock, so a merge may have replaced the files since the manifest was read.
            let again = self.manifest(generation)?;
            if again == manifest {
                return Err(error);
            }
            manifest = again;
        }
    }

    pub fn load_newest(&self, verification: Verification) -> Result<Option<Generation>, StoreError> {
        let mut newest = self.newest()?;
        while let Some(generation) = newest {
            match self.load(generation, verification) {
                Ok(loaded) => return Ok(Some(loaded)),
                // Writers may have moved on and removed it.
                Err(error) => newest = Some(self.newest()?.filter(|&now| now != generation).ok_or(error)?),
            }
        }
        Ok(None)
    }

    /// The newest generation, which must exist.
    pub fn current(&self, verification: Verification) -> Result<Generation, StoreError> {
        self.load_newest(verification)?.ok_or_else(|| StoreError::Empty(self.root.clone()))
    }

    pub fn load_or_current(
        &self,
        generation: Option<u64>,
        verification: Verification,
    ) -> Result<Generation, StoreError> {
        generation
            .map_or_else(|| self.current(verification), |generation| self.load(generation, verification))
    }

    /// The newest generation that is sound, and what is wrong with the newest of all if that is not it.
    pub fn load_last_good(&self) -> Result<(Option<Generation>, Option<StoreError>), StoreError> {
        let damage = match self.load_newest(Verification::Checksums) {
            Ok(newest) => return Ok((newest, None)),
            Err(error) if error.is_newer_format() => return Err(error),
            Err(error) => error,
        };
        match self
            .generations()?
            .into_iter()
            .rev()
            .skip(1)
            .find_map(|n| self.load(n, Verification::Checksums).ok())
        {
            Some(older) => Ok((Some(older), Some(damage))),
            None => Err(damage),
        }
    }

    fn open_table(&self, manifest: &Manifest, verification: Verification) -> Result<Table, StoreError> {
        let open = |id: u64| {
            if let Verification::Beyond(table) = verification
                && let Some(mapped) = table.overlay.iter().chain([&table.base]).find(|file| file.id() == id)
            {
                return Ok(Arc::clone(mapped));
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
        Ok(Table { base: open(manifest.base)?, overlay: manifest.overlay.map(open).transpose()? })
    }

    /// Waits for the one writer lock, which is held until the result is dropped.
    pub(super) fn lock(&self) -> Result<File, StoreError> {
        let directory = File::open(&self.root).at(&self.root)?;
        directory.lock().at(&self.root)?;
        Ok(directory)
    }

    /// Makes `manifest` its generation's, durably. This is the commit.
    pub(super) fn write_manifest(&self, manifest: &Manifest) -> Result<(), StoreError> {
        let path = self.manifest_path(manifest.event.generation);
        let text = manifest.encode().map_err(io::Error::other).at(&path)?;
        write_whole(&path, text.as_bytes())
    }

    pub(super) fn tables(&self) -> PathBuf {
        self.root.join("tables")
    }

    pub(super) fn manifests(&self) -> PathBuf {
        self.root.join("generations")
    }

    pub(super) fn manifest_path(&self, generation: u64) -> PathBuf {
        self.manifests().join(format!("{generation:012}.manifest"))
    }

    pub(super) fn snapshot_path(&self, id: u64) -> PathBuf {
        self.tables().join(format!("{id:016x}.snapshot"))
    }
}

/// The names in a directory; none if it does not exist.
pub(super) fn list(directory: &Path) -> Result<Vec<String>, StoreError> {
    let entries = match fs::read_dir(directory) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries.at(directory)?,
    };
    entries.map(|entry| Ok(entry.at(directory)?.file_name().to_string_lossy().into_owned())).collect()
}
