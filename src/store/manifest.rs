//! A generation's manifest: the files that hold it, its size, and the event that made it.

use std::collections::BTreeMap;
use std::path::Path;

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::event::is_zero;
use super::feed_log::FeedLogs;
use super::{Census, Event, Lineage, StoreError};
use crate::snapshot::ListName;

/// The newest. Only a generation with lists has it: an earlier release would drop those, and must not open it.
const MANIFEST_VERSION: u64 = 2;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    pub event: Event,
    /// Snapshot ids, which name the files.
    pub base: u64,
    pub overlay: Option<u64>,
    pub census: Census,
    /// Only lists have been built so far. `base` is then empty, and nothing may be routed by it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub lacks_table: bool,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub lists: BTreeMap<ListName, StoredList>,
    /// The build or delta whose result this generation holds: its own number, unless it is a rollback.
    pub change: u64,
    /// The generation that was current before that change, which a plain rollback restores.
    pub undo_to: Option<u64>,
    pub keep_generations: u32,
    /// A generation is also kept for this long after the next one is made.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub keep_seconds: u64,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub feeds: FeedLogs,
    /// For a generation that came from a fleet's log.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub position: Option<Position>,
    #[serde(default, skip_serializing_if = "Lineage::is_empty")]
    pub lineage: Lineage,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    pub sequence: u64,
    /// Random, so that a log that has been lost and begun again cannot pass for the old one.
    pub id: u64,
}

/// The snapshot ids of a table or a list.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Files {
    pub base: u64,
    pub overlay: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoredList {
    #[serde(flatten)]
    pub files: Files,
    #[serde(flatten)]
    pub summary: ListSummary,
}

/// What is the same of a list on every node of a fleet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ListSummary {
    pub rows: u64,
    /// As in [`Manifest`], for the changes to this list alone.
    pub change: u64,
    pub undo_to: Option<u64>,
}

impl Manifest {
    /// A generation that lacks a table has those of an empty one.
    pub fn table_files(&self) -> Files {
        Files { base: self.base, overlay: self.overlay }
    }

    /// Those of a list, or with `None` of the table, if the generation has it.
    pub fn files_of(&self, list: Option<&ListName>) -> Option<Files> {
        match list {
            Some(list) => self.lists.get(list).map(|list| list.files),
            None => (!self.lacks_table).then_some(self.table_files()),
        }
    }

    /// A list's countries are not kept.
    pub fn census_of(&self, list: Option<&ListName>) -> Census {
        let rows_of = |list| self.lists.get(list).map_or(0, |list| list.summary.rows);
        list.map_or_else(|| self.census.clone(), |list| Census { rows: rows_of(list), ..Census::default() })
    }

    /// The table's, and then each list's.
    pub fn all_files(&self) -> impl Iterator<Item = Files> {
        let lists = self.lists.values().map(|list| list.files);
        [self.table_files()].into_iter().chain(lists)
    }

    /// The same wherever this generation is, however it has been merged.
    pub fn identity(&self) -> u64 {
        let of_event = || XxHash3_64::oneshot(serde_json::json!(self.event).to_string().as_bytes());
        self.position.map_or_else(of_event, |position| position.id)
    }

    /// A line with the format version and the checksum of the JSON that follows it.
    pub(super) fn encode(&self) -> serde_json::Result<String> {
        let body = serde_json::to_string_pretty(self)? + "\n";
        let version = if self.lists.is_empty() { 1 } else { MANIFEST_VERSION };
        Ok(format!("portway-manifest {version} {:016x}\n{body}", XxHash3_64::oneshot(body.as_bytes())))
    }

    pub(super) fn decode(bytes: &[u8], path: &Path) -> Result<Self, StoreError> {
        let damaged =
            |cause: &str| StoreError::DamagedManifest { path: path.to_owned(), cause: cause.to_owned() };
        let (version, checksum, body) = std::str::from_utf8(bytes)
            .ok()
            .and_then(|text| {
                let (first_line, body) = text.strip_prefix("portway-manifest ")?.split_once('\n')?;
                let (version, checksum) = first_line.split_once(' ')?;
                Some((version.parse::<u64>().ok().filter(|&version| version > 0)?, checksum, body))
            })
            .ok_or_else(|| damaged("it is not a Portway manifest"))?;
        if version > MANIFEST_VERSION {
            return Err(StoreError::NewerManifest { path: path.to_owned(), version });
        }
        if checksum != format!("{:016x}", XxHash3_64::oneshot(body.as_bytes())) {
            return Err(damaged("the checksum does not match"));
        }
        serde_json::from_str(body).map_err(|error| damaged(&error.to_string()))
    }
}
