//! Keeps `done/`, `rejects/` and `replaced/` to an age and a size.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use super::error::{At, unless_absent};
use super::{DONE, REJECTS, REPLACED, Store, StoreError};

/// With neither, everything is kept.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FileLimits {
    pub age: Option<Duration>,
    /// For each of the three folders.
    pub bytes: Option<u64>,
}

/// A file, or a whole data directory under `replaced/`.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Kept {
    modified: SystemTime,
    path: PathBuf,
    bytes: u64,
}

impl Store {
    /// Removes what is over the limits, oldest first, and returns how many things that was.
    pub fn remove_old_files(&self, limits: FileLimits) -> Result<usize, StoreError> {
        let mut removed = 0;
        // Under `done/` and `rejects/`, each feed has a folder.
        for (folder, depth) in [(DONE, 1), (REJECTS, 1), (REPLACED, 0)] {
            let folder = self.root().join(folder);
            let mut all = kept_in(&folder, depth).at(&folder)?;
            all.sort();
            let mut total: u64 = all.iter().map(|kept| kept.bytes).sum();
            for Kept { modified, path, bytes } in all {
                let is_old =
                    limits.age.is_some_and(|age| modified.elapsed().is_ok_and(|elapsed| elapsed > age));
                if is_old || limits.bytes.is_some_and(|most| total > most) {
                    let is_folder = path.symlink_metadata().is_ok_and(|found| found.is_dir());
                    unless_absent(if is_folder { fs::remove_dir_all(&path) } else { fs::remove_file(&path) })
                        .at(&path)?;
                    (total, removed) = (total - bytes, removed + 1);
                }
            }
        }
        Ok(removed)
    }
}

/// A folder more than `depth` levels down counts as one thing. Links are not followed.
fn kept_in(folder: &Path, depth: usize) -> io::Result<Vec<Kept>> {
    let mut all = Vec::new();
    for entry in unless_absent(fs::read_dir(folder).map(Some))?.into_iter().flatten() {
        let entry = entry?;
        let (path, Some(found)) = (entry.path(), unless_absent(entry.metadata().map(Some))?) else {
            continue;
        };
        if found.is_dir() && depth > 0 {
            all.extend(kept_in(&path, depth - 1)?);
            continue;
        }
        let inside = || kept_in(&path, 0).map(|inside| inside.iter().map(|kept| kept.bytes).sum());
        let bytes = if found.is_dir() { inside()? } else { found.len() };
        all.push(Kept { modified: found.modified()?, path, bytes });
    }
    Ok(all)
}
