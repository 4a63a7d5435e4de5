//! Which files each feed has brought. It is part of every generation, so that a file is applied once, whichever
//! process or node of a fleet comes to it, and whenever one dies.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use twox_hash::XxHash32;

use super::{Event, StoreError};
use crate::snapshot::{ListName, Timestamp};

const FILES_REMEMBERED: usize = 32;
/// Of a file's SHA-256, in hex digits.
const HASH_KEPT: usize = 16;

/// By the feed's name.
pub type FeedLogs = BTreeMap<String, FeedLog>;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FeedLog {
    /// Where the files went. A feed that is given another list starts afresh.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub list: Option<ListName>,
    /// The latest last.
    pub files: Vec<FeedFile>,
    /// Of the fetched files that have left `files`: the last name in [`file_order`], and the latest time.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub forgotten: Option<(String, Timestamp)>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct FeedFile {
    pub name: String,
    /// What the server says of it, such as its size and time; or for one put there by hand, the id of its arrival.
    /// Empty if nothing tells it from another of its name.
    pub version: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fetched: Option<Fetched>,
    pub hash: String,
    pub generation: u64,
    pub applied: jiff::Timestamp,
    /// A rollback or a build has come since.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_undone: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fetched {
    pub at: Timestamp,
    /// By the server's clock.
    pub modified: Timestamp,
}

/// A feed's file on its way into the table.
#[derive(Clone, Debug)]
pub struct Delivery {
    pub feed: String,
    /// With its name, its version, and when it was fetched.
    pub file: FeedFile,
    /// Set for a full feed: the share of its rows that a file may remove.
    pub max_removed_percent: Option<u8>,
    /// Someone has said that it is to be applied, although it was held.
    pub is_accepted: bool,
}

impl Delivery {
    /// What marks a full feed's rows as its own.
    pub(super) fn feed_id(&self) -> Option<u32> {
        self.max_removed_percent.map(|_| XxHash32::oneshot(0, self.feed.as_bytes()).max(1))
    }

    pub(super) fn set_hash(&mut self, sha256: &str) {
        self.file.hash = sha256.chars().take(HASH_KEPT).collect();
    }

    /// Refuses a file that is applied already, or that would undo a later one.
    pub(super) fn admit(&self, logs: &FeedLogs, list: Option<&ListName>) -> Result<(), StoreError> {
        let (Some(log), file) = (logs.get(&self.feed).filter(|log| log.list.as_ref() == list), &self.file)
        else {
            return Ok(());
        };
        let namesake = log.files.iter().rfind(|known| known.name == file.name);
        // Someone who puts a file there again after a rollback means it.
        let has_same_content =
            |known: &&FeedFile| known.hash == file.hash && (file.fetched.is_some() || !known.is_undone);
        if let Some(known) = log.version_of(&file.name, &file.version).or(namesake.filter(has_same_content)) {
            return Err(StoreError::AppliedAlready(known.generation));
        }
        let Some(fetched) = file.fetched.filter(|_| !self.is_accepted) else { return Ok(()) };
        let series = |name: &str| name.replace(|c: char| c.is_ascii_digit(), "");
        let latest = log.files.iter().rfind(|known| series(&known.name) == series(&file.name));
        let is_later = |known: &&FeedFile| match known.name == file.name {
            true => known.fetched.is_some_and(|theirs| theirs.at > fetched.at),
            false => file_order(&known.name) > file_order(&file.name),
        };
        latest.filter(is_later).map_or(Ok(()), |later| {
            Err(StoreError::Held(format!(
                "it is older than {:?}, which is applied, and may undo that",
                later.name
            )))
        })
    }

    /// Enters the file as the one that made a generation.
    pub(super) fn enter(self, logs: &mut FeedLogs, event: &Event) {
        let log = logs.entry(self.feed).or_default();
        if log.list != event.list {
            *log = FeedLog { list: event.list.clone(), ..FeedLog::default() };
        }
        log.files.push(FeedFile { generation: event.generation, applied: event.time, ..self.file });
        if log.files.len() > FILES_REMEMBERED
            && let FeedFile { name, fetched: Some(fetched), .. } = log.files.remove(0)
        {
            let (last, latest) = log.forgotten.take().unwrap_or((name.clone(), fetched.modified));
            let last = if file_order(&name) > file_order(&last) { name } else { last };
            log.forgotten = Some((last, latest.max(fetched.modified)));
        }
    }
}

impl FeedLog {
    pub fn version_of(&self, name: &str, version: &str) -> Option<&FeedFile> {
        self.files.iter().find(|known| known.name == name && known.version == version && !version.is_empty())
    }

    /// Whether a file on the server has been applied.
    pub fn has(&self, name: &str, version: &str, modified: Timestamp) -> bool {
        let is_forgotten = |(last, latest): &(String, Timestamp)| {
            file_order(name) <= file_order(last) && modified <= *latest
        };
        self.version_of(name, version).is_some() || self.forgotten.as_ref().is_some_and(is_forgotten)
    }
}

/// Notes that the changes after `generation` are undone. The logs are not wound back, or the files would come again.
pub(super) fn undone_after<'a>(logs: impl Iterator<Item = &'a mut FeedLog>, generation: u64) {
    logs.flat_map(|log| &mut log.files).for_each(|file| file.is_undone |= file.generation > generation);
}

/// Files are applied by the numbers in their names, so that `Port_0900` and `Return_0800` take their turns by time
/// and `9` comes before `10`; and then by name.
pub fn file_order(name: &str) -> impl Ord + use<'_> {
    let runs = name.split(|c: char| !c.is_ascii_digit()).filter(|run| !run.is_empty());
    let numbers: Vec<_> = runs.map(|run| run.trim_start_matches('0')).map(|run| (run.len(), run)).collect();
    (numbers.is_empty(), numbers, name)
}
