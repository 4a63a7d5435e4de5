//! The files of a data directory: where they are, how they are read back, and how
//! they are written so that they survive a crash or a power cut.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::error::At;
use super::{Changes, Manifest, StoreError};
use crate::snapshot::{Pattern, Snapshot, SnapshotError, Table, Timestamp, Writer};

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
pub enum Scrutiny<'a> {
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

    /// Makes the directory if need be, and starts gathering the rows of a change.
    pub fn changes(&self, now: Timestamp) -> Result<Changes, StoreError> {
        for directory in [self.tables(), self.manifests()] {
            create_durably(&directory).at(&directory)?;
        }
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

    pub fn load(&self, generation: u64, scrutiny: Scrutiny) -> Result<Generation, StoreError> {
        let mut manifest = self.manifest(generation)?;
        loop {
            let error = match self.open_table(&manifest, scrutiny) {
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

    pub fn load_newest(&self, scrutiny: Scrutiny) -> Result<Option<Generation>, StoreError> {
        let mut newest = self.newest()?;
        while let Some(generation) = newest {
            match self.load(generation, scrutiny) {
                Ok(loaded) => return Ok(Some(loaded)),
                // Writers may have moved on and removed it.
                Err(error) => newest = Some(self.newest()?.filter(|&now| now != generation).ok_or(error)?),
            }
        }
        Ok(None)
    }

    /// The newest generation, which must exist.
    pub fn current(&self, scrutiny: Scrutiny) -> Result<Generation, StoreError> {
        self.load_newest(scrutiny)?.ok_or_else(|| StoreError::Empty(self.root.clone()))
    }

    pub fn load_or_current(
        &self,
        generation: Option<u64>,
        scrutiny: Scrutiny,
    ) -> Result<Generation, StoreError> {
        generation.map_or_else(|| self.current(scrutiny), |generation| self.load(generation, scrutiny))
    }

    /// The newest generation that is sound, and what is wrong with the newest of all if that is not it.
    pub fn load_last_good(&self) -> Result<(Option<Generation>, Option<StoreError>), StoreError> {
        let damage = match self.load_newest(Scrutiny::Checksums) {
            Ok(newest) => return Ok((newest, None)),
            Err(error) if error.is_newer_format() => return Err(error),
            Err(error) => error,
        };
        match self
            .generations()?
            .into_iter()
            .rev()
            .skip(1)
            .find_map(|n| self.load(n, Scrutiny::Checksums).ok())
        {
            Some(older) => Ok((Some(older), Some(damage))),
            None => Err(damage),
        }
    }

    fn open_table(&self, manifest: &Manifest, scrutiny: Scrutiny) -> Result<Table, StoreError> {
        let open = |id: u64| {
            if let Scrutiny::Beyond(table) = scrutiny
                && let Some(mapped) = table.overlay.iter().chain([&table.base]).find(|file| file.id() == id)
            {
                return Ok(Arc::clone(mapped));
            }
            let path = self.snapshot_path(id);
            let examine = |snapshot: Snapshot| {
                match scrutiny {
                    _ if snapshot.id() != id => {
                        Err(SnapshotError::Damaged("it is not the file that its name says"))
                    }
                    Scrutiny::Trusting(trusted) if trusted == id => Ok(()),
                    Scrutiny::Entries => snapshot.verify(),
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

/// A file that is being written under a temporary name, and is removed unless it is installed.
#[derive(Debug)]
pub(super) struct Draft {
    path: PathBuf,
    file: File,
}

impl Draft {
    /// The caller holds the lock that makes `path` its own.
    pub fn create(path: PathBuf) -> Result<Self, StoreError> {
        // A leftover may belong to another user, who can unlink it but not open it.
        let _ = fs::remove_file(&path);
        let file = File::options().read(true).write(true).create_new(true).open(&path).at(&path)?;
        Ok(Self { path, file })
    }

    /// Fills the draft with the entries that `produce` pushes, and maps the result.
    pub fn write_snapshot<T>(
        &self,
        produce: impl FnOnce(&mut dyn FnMut(Pattern, &[u8]) -> Result<(), StoreError>) -> Result<T, StoreError>,
    ) -> Result<(Snapshot, T), StoreError> {
        let mut writer = Writer::new(&self.file).at(&self.path)?;
        let result = produce(&mut |pattern, cell| writer.push(pattern, cell).at(&self.path))?;
        writer.finish().at(&self.path)?;
        let snapshot = Snapshot::map(&self.file)
            .map_err(|cause| StoreError::Snapshot { path: self.path.clone(), cause })?;
        Ok((snapshot, result))
    }

    /// Lets the slow part of [`Self::install`] happen outside a lock.
    pub fn sync(&self) -> Result<(), StoreError> {
        // Whatever the umask, the service must be able to read what an operator wrote.
        self.file.set_permissions(Permissions::from_mode(0o444)).at(&self.path)?;
        self.file.sync_all().at(&self.path)
    }

    pub fn install(self, path: &Path) -> Result<(), StoreError> {
        self.sync()?;
        fs::rename(&self.path, path).at(path)?;
        sync_parent(path).at(path)
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        // After `install` there is nothing under this name.
        let _ = fs::remove_file(&self.path);
    }
}

/// Replaces `path` in one step. The caller holds the writer lock.
pub(super) fn write_whole(path: &Path, bytes: &[u8]) -> Result<(), StoreError> {
    let draft = Draft::create(path.with_file_name("draft.tmp"))?;
    (&draft.file).write_all(bytes).at(&draft.path)?;
    draft.install(path)
}

/// The names in a directory; none if it does not exist.
pub(super) fn list(directory: &Path) -> Result<Vec<String>, StoreError> {
    let entries = match fs::read_dir(directory) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries.at(directory)?,
    };
    entries.map(|entry| Ok(entry.at(directory)?.file_name().to_string_lossy().into_owned())).collect()
}

fn create_durably(directory: &Path) -> io::Result<()> {
    if directory.as_os_str().is_empty() || directory.is_dir() {
        return Ok(());
    }
    directory.parent().map_or(Ok(()), create_durably)?;
    match fs::create_dir(directory) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists || !directory.is_dir() => Err(error),
        _ => sync_parent(directory),
    }
}

fn sync_parent(path: &Path) -> io::Result<()> {
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    File::open(parent.unwrap_or(Path::new(".")))?.sync_all()
}
