//! Takes downloads into a feed's folder, and remembers those that the feed's log does not show: the files that wait,
//! that someone has removed, or that were only an applied one again.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::folder::{Arrival, Folder};
use crate::live::now;
use crate::remote::{Inbox, Offer};
use crate::store::{FeedFile, FeedLog, Fetched, file_order};

const MEMORY: &str = ".fetched";
const DRAFT: &str = ".download";
const MAX_FILE_BYTES: u64 = 64 << 30;
const MAX_FILES_AT_ONCE: usize = 1000;

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Download {
    version: String,
    sha256: String,
    fetched: Fetched,
    /// Its inode and its size, which tell it from a file that someone has put in its place.
    identity: (u64, u64),
}

pub struct Fetches<'a> {
    folder: &'a Folder,
    log: FeedLog,
    is_full: bool,
    /// Where a file goes that a new one of its name displaces.
    rejects: PathBuf,
    /// By name.
    downloads: BTreeMap<String, Download>,
    draft: Option<(File, Sha256, u64)>,
}

impl<'a> Fetches<'a> {
    /// The caller has its turn at the folder.
    pub fn open(folder: &'a Folder, log: FeedLog, is_full: bool, rejects: PathBuf) -> Self {
        Self { folder, log, is_full, rejects, downloads: remembered_in(folder), draft: None }
    }

    fn is_new(&self, offer: &Offer) -> bool {
        let is_known = |known: &Download| known.version == offer.version && !offer.version.is_empty();
        !self.log.has(&offer.name, &offer.version, offer.modified)
            && !self.downloads.get(&offer.name).is_some_and(is_known)
    }

    fn set_aside(&self, path: &Path, name: &str) -> io::Result<()> {
        let aside =
            self.rejects.join(format!("{}-{name}", jiff::Timestamp::now().strftime("%Y%m%dT%H%M%S%.3fZ")));
        tracing::warn!("the server has a new {name:?}; the one that was not applied is moved to {aside:?}");
        self.folder.move_out(path, &aside)
    }
}

impl Inbox for Fetches<'_> {
    fn choose(&mut self, mut offers: Vec<Offer>) -> Vec<Offer> {
        offers.sort_by(|a, b| file_order(&a.name).cmp(&file_order(&b.name)));
        let is_listed = |name: &str| {
            offers.binary_search_by(|offer| file_order(&offer.name).cmp(&file_order(name))).is_ok()
        };
        self.downloads.retain(|name, _| is_listed(name) || self.folder.incoming.join(name).exists());
        if self.is_full {
            // The newest says all that the others do. Where names have no numbers, only the time tells which that is.
            let has_numbers = offers.iter().all(|offer| offer.name.contains(|c: char| c.is_ascii_digit()));
            offers = Vec::from_iter(
                offers.into_iter().max_by_key(|offer| if has_numbers { 0 } else { offer.modified }),
            );
        }
        offers.into_iter().filter(|offer| self.is_new(offer)).take(MAX_FILES_AT_ONCE).collect()
    }

    fn last_version(&self, name: &str) -> Option<String> {
        let applied =
            || self.log.files.iter().rfind(|file| file.name == name).filter(|file| file.fetched.is_some());
        self.downloads.get(name).map(|known| &known.version).or_else(|| Some(&applied()?.version)).cloned()
    }

    fn begin(&mut self) -> io::Result<()> {
        let path = self.folder.incoming.join(DRAFT);
        let _ = fs::remove_file(&path);
        self.draft = Some((File::create_new(path)?, Sha256::new(), 0));
        Ok(())
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        let (file, hasher, length) = self.draft.as_mut().ok_or(io::ErrorKind::NotFound)?;
        *length += bytes.len() as u64;
        if *length > MAX_FILE_BYTES {
            return Err(io::Error::other(format!(
                "it is larger than the limit of {} GiB",
                MAX_FILE_BYTES >> 30
            )));
        }
        hasher.update(bytes);
        file.write_all(bytes)
    }

    fn finish(&mut self, Offer { name, version, modified }: &Offer) -> io::Result<()> {
        let (file, hasher, length) = self.draft.take().ok_or(io::ErrorKind::NotFound)?;
        let sha256: String = hasher.finalize().iter().map(|byte| format!("{byte:02x}")).collect();
        let (path, draft) = (self.folder.incoming.join(name), self.folder.incoming.join(DRAFT));
        let is_applied = self
            .log
            .files
            .iter()
            .rfind(|file| file.name == *name)
            .is_some_and(|file| sha256.starts_with(&file.hash));
        let fetched = Fetched { at: now(), modified: *modified };
        let download = Download {
            version: version.clone(),
            sha256,
            fetched,
            identity: (file.metadata()?.ino(), length),
        };
        match self.downloads.get_mut(name).filter(|known| known.sha256 == download.sha256) {
            Some(known) => known.version = download.version,
            None => {
                if path.exists() {
                    self.set_aside(&path, name)?;
                }
                // The file first: after a crash in between it is applied as one put there by hand, and not lost.
                if !is_applied {
                    file.sync_all()
                        .and_then(|()| fs::rename(&draft, &path))
                        .and_then(|()| self.folder.sync())?;
                }
                self.downloads.insert(name.clone(), download);
            }
        }
        remember(self.folder, &self.downloads)
    }
}

impl Drop for Fetches<'_> {
    fn drop(&mut self) {
        let _ = fs::remove_file(self.folder.incoming.join(DRAFT));
    }
}

/// A file that waits, as the feed's log will know it.
pub fn describe(folder: &Folder, arrival: &Arrival) -> FeedFile {
    let identity = arrival.path.metadata().ok().map(|file| (file.ino(), file.len()));
    let download =
        remembered_in(folder).remove(&arrival.name).filter(|known| Some(known.identity) == identity);
    let (version, fetched) =
        download.map_or((arrival.id.clone(), None), |known| (known.version, Some(known.fetched)));
    FeedFile { name: arrival.name.clone(), version, fetched, ..FeedFile::default() }
}

/// For a file that the feed's log has now.
pub fn forget(folder: &Folder, name: &str) -> io::Result<()> {
    let mut downloads = remembered_in(folder);
    downloads.remove(name).map_or(Ok(()), |_| remember(folder, &downloads))
}

/// To lose it costs only downloads.
fn remembered_in(folder: &Folder) -> BTreeMap<String, Download> {
    fs::read(folder.incoming.join(MEMORY))
        .ok()
        .and_then(|text| serde_json::from_slice(&text).ok())
        .unwrap_or_default()
}

fn remember(folder: &Folder, downloads: &BTreeMap<String, Download>) -> io::Result<()> {
    let (path, draft) = (folder.incoming.join(MEMORY), folder.incoming.join(format!("{MEMORY}.tmp")));
    fs::write(&draft, serde_json::to_vec(downloads)?).and_then(|()| fs::rename(draft, path))
}
