//! The files of a data directory: where they are, and how their manifests are read and written.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use super::draft::{create_durably, write_whole};
use super::error::At;
use super::{Changes, Manifest, StoreError};
use crate::snapshot::Timestamp;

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
        // Far above any real one, whose notes, lists and feed logs are each bounded.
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

    /// `None` if there is none, or it is damaged.
    pub fn newest_manifest(&self) -> Result<Option<Manifest>, StoreError> {
        match self.newest()?.map(|newest| self.manifest(newest)).transpose() {
            Err(StoreError::DamagedManifest { .. }) => Ok(None),
            // A writer has moved on and removed it.
            Err(StoreError::NotKept(gone)) if self.newest()? != Some(gone) => self.newest_manifest(),
            found => found,
        }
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
