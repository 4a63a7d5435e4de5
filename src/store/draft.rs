//! Writing files so that they survive a crash or a power cut: under a temporary name, synced, then renamed.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use super::StoreError;
use super::changes::Step;
use super::error::At;
use crate::snapshot::{Pattern, Record, Snapshot, Timestamp, Writer};

/// Takes a snapshot's entries, in order. The default one discards them.
#[derive(Default)]
pub(super) struct Sink<'a, 'f> {
    writer: Option<(&'a mut Writer<&'f File>, &'a Path)>,
    /// The writer's number for each cell that [`Self::push_new`] has seen.
    known_cells: Vec<Option<u32>>,
}

impl Sink<'_, '_> {
    pub fn push(&mut self, pattern: Pattern, cell: &[u8]) -> Result<(), StoreError> {
        self.writer.as_mut().map_or(Ok(()), |(writer, path)| writer.push(pattern, cell).at(path))
    }

    /// Adds a pattern whose only row is that of `step`. With `new_at`, and unless the row has a date, the cell
    /// remembers that there was none until then.
    #[inline]
    pub fn push_new(
        &mut self,
        pattern: Pattern,
        step: &Step,
        new_at: Option<Timestamp>,
        scratch: &mut Vec<u8>,
    ) -> Result<(), StoreError> {
        let new_at = new_at.filter(|_| !step.dated);
        // It always comes with the same cell, which spares making and hashing that again.
        let id = 2 * step.id as usize + usize::from(new_at.is_some());
        let Some((writer, path)) = &mut self.writer else { return Ok(()) };
        if self.known_cells.len() <= id {
            self.known_cells.resize(id + 1, None);
        }
        let cell = match &mut self.known_cells[id] {
            Some(known) => *known,
            unknown => {
                scratch.clear();
                new_at.inspect(|&now| Record::past(step.record().scope(), None, now).encode(scratch));
                scratch.extend_from_slice(step.encoded_record);
                *unknown.insert(writer.intern(scratch).at(path)?)
            }
        };
        writer.push_interned(pattern, cell).at(path)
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
        produce: impl FnOnce(&mut Sink) -> Result<T, StoreError>,
    ) -> Result<(Snapshot, T), StoreError> {
        write_snapshot(&self.file, &self.path, produce)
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

/// `path` names the file in errors.
pub(super) fn write_snapshot<T>(
    file: &File,
    path: &Path,
    produce: impl FnOnce(&mut Sink) -> Result<T, StoreError>,
) -> Result<(Snapshot, T), StoreError> {
    let mut writer = Writer::new(file).at(path)?;
    let result = produce(&mut Sink { writer: Some((&mut writer, path)), known_cells: Vec::new() })?;
    writer.finish().at(path)?;
    let snapshot =
        Snapshot::map(file).map_err(|cause| StoreError::Snapshot { path: path.to_owned(), cause })?;
    Ok((snapshot, result))
}

/// Replaces `path` in one step. The caller holds the writer lock.
pub(super) fn write_whole(path: &Path, bytes: &[u8]) -> Result<(), StoreError> {
    let draft = Draft::create(path.with_file_name("draft.tmp"))?;
    (&draft.file).write_all(bytes).at(&draft.path)?;
    draft.install(path)
}

pub fn create_durably(directory: &Path) -> io::Result<()> {
    if directory.as_os_str().is_empty() || directory.is_dir() {
        return Ok(());
    }
    directory.parent().map_or(Ok(()), create_durably)?;
    match fs::create_dir(directory) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists || !directory.is_dir() => Err(error),
        Err(_) => sync_parent(directory),
        Ok(()) => share_as_parent(directory).and_then(|()| sync_parent(directory)),
    }
}

/// A set-group-ID directory belongs to a group of users, whose umasks must not lock one another out.
fn share_as_parent(directory: &Path) -> io::Result<()> {
    let parent = directory.join("..").metadata()?.permissions();
    let is_shared = parent.mode() & libc::S_ISGID != 0 && parent != directory.metadata()?.permissions();
    if is_shared { fs::set_permissions(directory, parent) } else { Ok(()) }
}

fn sync_parent(path: &Path) -> io::Result<()> {
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    File::open(parent.unwrap_or(Path::new(".")))?.sync_all()
}
