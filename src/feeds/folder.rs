//! `incoming/`, or a feed's folder in it: the files that wait there, and their way to `done/`.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::Context;

use crate::import::Input;
use crate::store::{DONE, create_durably, file_order};

const INCOMING: &str = "incoming";
/// Each holds the id and the name of a file: one that waits for someone's word, and one that has it.
const HELD: &str = ".held";
const ACCEPTED: &str = ".accepted";

#[derive(Debug)]
pub struct Folder {
    pub incoming: PathBuf,
    done: PathBuf,
    is_of_feed: bool,
}

/// A file that waits.
#[derive(Clone, Debug)]
pub struct Arrival {
    pub path: PathBuf,
    pub name: String,
    /// Made of the inode and the ctime, so renaming a file in again gives a new one.
    pub id: String,
}

impl Folder {
    pub fn of(data: &Path, feed: Option<&str>) -> Self {
        let [incoming, done] =
            [INCOMING, DONE].map(|name| feed.iter().fold(data.join(name), |path, feed| path.join(feed)));
        Self { incoming, done, is_of_feed: feed.is_some() }
    }

    pub fn create(&self) -> io::Result<()> {
        [&self.incoming, &self.done].into_iter().try_for_each(|folder| create_durably(folder))
    }

    /// Routers that share a directory take turns. The turn lasts until the result is dropped.
    pub(super) fn take_turn(&self) -> Option<File> {
        File::open(&self.incoming).ok().filter(|folder| folder.try_lock().is_ok())
    }

    /// The first file, and how many there are.
    pub(super) fn first_waiting(&self) -> Option<(Arrival, usize)> {
        let entries = fs::read_dir(&self.incoming).ok()?.flatten();
        let visible = entries.filter(|entry| !entry.file_name().as_encoded_bytes().starts_with(b"."));
        let files: Vec<PathBuf> = visible.map(|entry| entry.path()).filter(|path| !path.is_dir()).collect();
        let name_of = |path: &Path| Input::name_of(path.file_name().unwrap_or_default().as_ref());
        let count = files.len();
        let named = files.into_iter().map(|path| (name_of(&path), path));
        let (name, path) = match self.is_of_feed {
            true => named.min_by(|a, b| file_order(&a.0).cmp(&file_order(&b.0))),
            false => named.min_by(|a, b| a.1.cmp(&b.1)),
        }?;
        Some((Arrival { id: id_of(&path).ok()?, name, path }, count))
    }

    pub(super) fn move_to_done(&self, arrival: &Arrival, generation: u64) -> anyhow::Result<()> {
        let mut destination = self.done.join(arrival.path.file_name().unwrap_or_default());
        if destination.exists() {
            destination.add_extension(generation.to_string());
        }
        // One that has taken its place meanwhile is yet to be applied.
        if id_of(&arrival.path).ok().as_ref() != Some(&arrival.id) {
            return Ok(());
        }
        self.move_out(&arrival.path, &destination).with_context(|| {
            format!("it is applied as generation {generation}, but cannot be moved to {destination:?}")
        })
    }

    pub(super) fn move_out(&self, path: &Path, destination: &Path) -> io::Result<()> {
        destination.parent().map_or(Ok(()), create_durably)?;
        fs::rename(path, destination)?;
        // Its age counts from now. Another user's file may keep its own time.
        if destination.symlink_metadata()?.is_file() {
            let _ = File::open(destination).and_then(|file| file.set_modified(SystemTime::now()));
        }
        self.sync()
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        File::open(&self.incoming)?.sync_all()
    }

    pub(super) fn hold(&self, arrival: &Arrival) -> io::Result<()> {
        let _ = fs::remove_file(self.incoming.join(HELD));
        fs::write(self.incoming.join(HELD), format!("{}\n{}", arrival.id, arrival.name))
    }

    pub(super) fn is_accepted(&self, arrival: &Arrival) -> bool {
        self.is_marked(ACCEPTED, arrival)
    }

    /// Lets the file that is held be applied. Returns its path, or `None` if none is held.
    pub fn accept(&self) -> io::Result<Option<PathBuf>> {
        let Some((first, _)) = self.first_waiting() else { return Ok(None) };
        if self.is_marked(HELD, &first) {
            fs::rename(self.incoming.join(HELD), self.incoming.join(ACCEPTED))?;
            self.sync()?;
        }
        Ok(self.is_accepted(&first).then_some(first.path))
    }

    pub(super) fn clear_marks(&self) {
        [HELD, ACCEPTED].into_iter().for_each(|mark| drop(fs::remove_file(self.incoming.join(mark))));
    }

    fn is_marked(&self, mark: &str, arrival: &Arrival) -> bool {
        fs::read_to_string(self.incoming.join(mark))
            .is_ok_and(|text| text.lines().next() == Some(&arrival.id))
    }
}

impl Arrival {
    pub fn open(&self) -> anyhow::Result<File> {
        // Without blocking, since opening a named pipe would otherwise wait for ever.
        let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(&self.path)?;
        anyhow::ensure!(file.metadata()?.is_file(), "it is not a regular file");
        Ok(file)
    }
}

fn id_of(path: &Path) -> io::Result<String> {
    path.symlink_metadata().map(|file| format!("{}-{}.{:09}", file.ino(), file.ctime(), file.ctime_nsec()))
}
