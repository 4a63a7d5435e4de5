//! Why the store refused or failed.

use std::io;
use std::path::{Path, PathBuf};

use super::{MAX_LISTS, MAX_RECORDS_PER_PATTERN};
use crate::snapshot::{ListName, Pattern, SnapshotError};

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("{}: {cause}", path.display())]
    Io { path: PathBuf, cause: io::Error },
    #[error("cannot use {}: {cause}", path.display())]
    Snapshot { path: PathBuf, cause: SnapshotError },
    #[error("cannot use {}: it is damaged: {cause}", path.display())]
    DamagedManifest { path: PathBuf, cause: String },
    #[error("cannot use {}: it has format version {version}, which is newer than this Portway; upgrade Portway", path.display())]
    NewerManifest { path: PathBuf, version: u64 },
    #[error("{} holds no table yet; make one with `portway build FILE`", .0.display())]
    Empty(PathBuf),
    #[error("there is no {0}; make it with `portway build --list {name} FILE`", name = .0.as_str())]
    NoSuchList(ListName),
    #[error("there can be at most {MAX_LISTS} lists")]
    TooManyLists,
    #[error("generation {0} is not kept; `portway history` lists those that are")]
    NotKept(u64),
    #[error("the key {key:?} belongs to generation {generation}, which another request made")]
    KeyReused { key: String, generation: u64 },
    #[error(
        "{} follows a fleet, and a change here alone would set it apart from the other nodes; use `portway fleet \
         publish`, or restart the router without [fleet] to leave",
        .0.display()
    )]
    InFleet(PathBuf),
    #[error("there is no earlier change to go back to")]
    NothingToUndo,
    #[error(
        "generation {0} has only lists and no table, so every call would fail; --list rolls back one list"
    )]
    OnlyLists(u64),
    #[error(
        "the new {what} has {new} rows, under half of the current {current}; if that is meant, add --force"
    )]
    Shrinks { what: &'static str, new: u64, current: u64 },
    #[error("{0} has more than {MAX_RECORDS_PER_PATTERN} rows across tenants, callers and dates")]
    Crowded(Pattern),
    #[error("the file is applied already, as generation {0}")]
    AppliedAlready(u64),
    /// A feed's file that someone must accept.
    #[error("{0}")]
    Held(String),
    #[error(
        "{0}; `portway rollback GENERATION` or `portway build`, with --list for a list, makes a sound generation"
    )]
    UnsoundCurrent(Box<StoreError>),
    #[error("{1}; that is {0}, which a build or a full publish of it mends")]
    UnsoundList(ListName, std::sync::Arc<StoreError>),
}

impl StoreError {
    /// Such as a lack of memory or of descriptors, which says nothing of the files.
    pub(super) fn may_pass(&self) -> bool {
        let (Self::Io { cause, .. } | Self::Snapshot { cause: SnapshotError::Io(cause), .. }) = self else {
            return false;
        };
        matches!(cause.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM | libc::EACCES))
    }

    /// A file from a later release is not damage, and is never passed over for an older one.
    pub fn is_newer_format(&self) -> bool {
        matches!(self, Self::NewerManifest { .. } | Self::Snapshot { cause: SnapshotError::Newer(_), .. })
    }
}

/// Names the path that an I/O error is about.
pub(super) trait At<T> {
    fn at(self, path: &Path) -> Result<T, StoreError>;
}

impl<T> At<T> for io::Result<T> {
    #[inline]
    fn at(self, path: &Path) -> Result<T, StoreError> {
        self.map_err(|cause| StoreError::Io { path: path.to_owned(), cause })
    }
}

/// A file that is not there is no error.
pub(super) fn unless_absent<T: Default>(result: io::Result<T>) -> io::Result<T> {
    result
        .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(T::default()) } else { Err(error) })
}
