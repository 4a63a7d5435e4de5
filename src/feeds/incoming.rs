//! Applies the files that are renamed into `incoming/` itself, in name order, and moves them to `done/`.

use std::path::Path;
use std::time::{Duration, Instant};

use super::folder::{Arrival, Folder};
use crate::import::Input;
use crate::live::{Alarm, Alarms, Change, Submitter};

/// A refused file is tried again this often, in case the cause was the disk and not the file.
pub const RETRY_AFTER: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub struct Incoming {
    submitter: Submitter,
    alarms: Alarms,
    folder: Folder,
    /// The id of the file that holds the rest back, and when it was refused.
    refused: Option<(String, Instant)>,
}

impl Incoming {
    /// Makes `incoming/` and `done/` in a data directory.
    pub fn create_directories(data: &Path) -> std::io::Result<()> {
        Folder::of(data, None).create()
    }

    pub fn new(submitter: Submitter, alarms: Alarms) -> Self {
        Self { folder: Folder::of(submitter.table.store.root(), None), submitter, alarms, refused: None }
    }

    /// Applies the first waiting file. True if there may be another to apply at once.
    pub fn apply_next(&mut self) -> bool {
        let Some(_turn) = self.folder.take_turn() else { return false };
        let Some((arrival, _)) = self.folder.first_waiting() else {
            self.refused = None;
            self.alarms.clear(Alarm::RefusedDelta);
            return false;
        };
        if self.refused.as_ref().is_some_and(|(id, when)| *id == arrival.id && when.elapsed() < RETRY_AFTER) {
            return false;
        }
        let refusal = self.apply(&arrival).err().map(|error| {
            format!(
                "{:?} is refused, and holds back later files until it is replaced or removed: {error:#}",
                arrival.path
            )
        });
        self.refused = refusal.is_some().then(|| (arrival.id, Instant::now()));
        self.alarms.set(Alarm::RefusedDelta, refusal);
        self.refused.is_none()
    }

    fn apply(&self, arrival: &Arrival) -> anyhow::Result<()> {
        // A crash between the commit and the move leaves a file that must not be applied again.
        let generation = match self.submitter.table.store.made_from(&arrival.id)? {
            Some(event) => event.generation,
            None => {
                let (name, bytes) = (arrival.name.clone(), &mut arrival.open()?);
                let delta = Input { name, bytes, arrival: Some(arrival.id.clone()) };
                self.submitter.submit(Change::Delta(delta, None), None)?.event.generation
            }
        };
        self.submitter.table.refresh()?;
        self.folder.move_to_done(arrival, generation)
    }
}
