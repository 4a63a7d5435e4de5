//! Applies the files that are renamed into `incoming/`, in name order, and moves them to `done/`.

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::Context;

use crate::import::Input;
use crate::live::{Alarm, Alarms, Change, Submitter};

const INCOMING: &str = "incoming";
const DONE: &str = "done";
/// A refused file is tried again this often, in case the cause was the disk and not the file.
const RETRY_AFTER: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub struct Incoming {
    submitter: Submitter,
    alarms: Alarms,
    incoming: PathBuf,
    done: PathBuf,
    /// The arrival of the file that holds the rest back, and when it was refused.
    refused: Option<(String, Instant)>,
}

impl Incoming {
    /// Makes `incoming/` and `done/` in a data directory.
    pub fn create_directories(data: &Path) -> std::io::Result<()> {
        [INCOMING, DONE].into_iter().try_for_each(|name| fs::create_dir_all(data.join(name)))
    }

    pub fn new(submitter: Submitter, alarms: Alarms) -> Self {
        let [incoming, done] = [INCOMING, DONE].map(|name| submitter.table.store.root().join(name));
        Self { submitter, alarms, incoming, done, refused: None }
    }

    /// Applies the first waiting file. True if there may be another to apply at once.
    pub fn apply_next(&mut self) -> bool {
        // Routers that share a directory take turns.
        let Some(_turn) = File::open(&self.incoming).ok().filter(|directory| directory.try_lock().is_ok())
        else {
            return false;
        };
        let Some((path, arrival)) = self.first_waiting() else {
            self.refused = None;
            self.alarms.clear(Alarm::RefusedDelta);
            return false;
        };
        if self
            .refused
            .as_ref()
            .is_some_and(|(refused, when)| *refused == arrival && when.elapsed() < RETRY_AFTER)
        {
            return false;
        }
        match self.apply(&path, &arrival) {
            Ok(()) => {
                self.refused = None;
                self.alarms.clear(Alarm::RefusedDelta);
            }
            Err(error) => {
                self.refused = Some((arrival, Instant::now()));
                let message = format!(
                    "{path:?} is refused, and holds back later files until it is replaced or removed: {error:#}"
                );
                self.alarms.raise(Alarm::RefusedDelta, message);
            }
        }
        self.refused.is_none()
    }

    /// With an id of this arrival, made of the inode and the ctime. Renaming a file in again gives a new id.
    fn first_waiting(&self) -> Option<(PathBuf, String)> {
        let visible = fs::read_dir(&self.incoming)
            .ok()?
            .flatten()
            .filter(|entry| !entry.file_name().as_encoded_bytes().starts_with(b"."));
        let path = visible.map(|entry| entry.path()).filter(|path| !path.is_dir()).min()?;
        let file = fs::symlink_metadata(&path).ok()?;
        Some((path, format!("{}-{}.{:09}", file.ino(), file.ctime(), file.ctime_nsec())))
    }

    fn apply(&self, path: &Path, arrival: &str) -> anyhow::Result<()> {
        let name = path.file_name().unwrap_or_default();
        // A crash between the commit and the move leaves a file that must not be applied again.
        let store = &self.submitter.table.store;
        let mut kept =
            store.generations()?.into_iter().rev().filter_map(|generation| store.manifest(generation).ok());
        let applied = kept.find(|manifest| {
            manifest.event.files.iter().any(|file| file.arrival.as_deref() == Some(arrival))
        });
        let generation = match applied {
            Some(manifest) => manifest.event.generation,
            None => commit(&self.submitter, path, Input::name_of(Path::new(name)), arrival)?,
        };
        self.submitter.table.refresh()?;

        let mut destination = self.done.join(name);
        if destination.exists() {
            destination.add_extension(generation.to_string());
        }
        fs::create_dir_all(&self.done)
            .and_then(|()| fs::rename(path, &destination))
            .and_then(|()| File::open(&self.incoming)?.sync_all())
            .with_context(|| {
                format!("it is applied as generation {generation}, but cannot be moved to {destination:?}")
            })
    }
}

fn commit(submitter: &Submitter, path: &Path, name: String, arrival: &str) -> anyhow::Result<u64> {
    // Without blocking, since opening a named pipe would otherwise wait for ever.
    let mut file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
    anyhow::ensure!(file.metadata()?.is_file(), "it is not a regular file");
    let delta = Input { name, bytes: &mut file, arrival: Some(arrival.to_owned()) };
    Ok(submitter.submit(Change::Delta(delta), None)?.event.generation)
}
