//! Snapshots that are written with no name, and given one only if a generation comes to need them.

use std::fs::File;
use std::sync::Arc;

use super::draft::{Sink, write_snapshot, write_whole};
use super::error::At;
use super::{Store, StoreError};
use crate::snapshot::Snapshot;

impl Store {
    /// A file with no name, on this directory's disk.
    pub fn scratch_file(&self) -> Result<File, StoreError> {
        self.create_directories()?;
        tempfile::tempfile_in(self.tables()).at(&self.tables())
    }

    pub(super) fn write_scratch<T>(
        &self,
        produce: impl FnOnce(&mut Sink) -> Result<T, StoreError>,
    ) -> Result<(Arc<Snapshot>, T), StoreError> {
        let (snapshot, result) = write_snapshot(&self.scratch_file()?, &self.tables(), produce)?;
        Ok((Arc::new(snapshot), result))
    }

    /// One of this directory's files, if it is here and sound.
    pub fn sound_snapshot(&self, id: u64) -> Option<Arc<Snapshot>> {
        let snapshot = Snapshot::open(&self.snapshot_path(id)).ok()?;
        (snapshot.id() == id && snapshot.check().is_ok()).then(|| Arc::new(snapshot))
    }

    pub(super) fn install(&self, snapshot: &Snapshot) -> Result<u64, StoreError> {
        if self.sound_snapshot(snapshot.id()).is_none() {
            write_whole(&self.snapshot_path(snapshot.id()), snapshot.bytes())?;
        }
        Ok(snapshot.id())
    }
}
