//! A generation's manifest: the files that hold it, its size, and the event that made it.

use std::collections::BTreeMap;
use std::path::Path;

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::feed_log::FeedLogs;
use super::{Lineage, StoreError};
use crate::snapshot::{Pattern, Records};

const MANIFEST_VERSION: u64 = 1;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    pub event: Event,
    /// Snapshot ids, which name the files.
    pub base: u64,
    pub overlay: Option<u64>,
    pub census: Census,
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum EventKind {
    Build,
    Apply,
    Rollback,
}

/// One line of history.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Event {
    pub generation: u64,
    pub time: jiff::Timestamp,
    pub kind: EventKind,
    pub files: Vec<Source>,
    #[serde(flatten)]
    pub counts: Counts,
    /// The keys in the table afterwards.
    pub rows: u64,
    /// For a rollback, the generation whose content came back.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub restored: Option<u64>,
    /// For a rollback, the builds and deltas that it undid, newest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub undid: Vec<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub receipt: Option<Receipt>,
    /// The feed that brought its file.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub feed: Option<String>,
    /// What was assumed in its files, and what it did that may not be meant.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub notes: Vec<String>,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

impl Event {
    pub fn as_history(&self, is_kept: bool) -> serde_json::Value {
        let mut line = serde_json::json!(self);
        line["kept"] = is_kept.into();
        line
    }

    /// Without what only a real change has.
    pub fn as_dry_run(&self) -> serde_json::Value {
        let mut summary = serde_json::json!(self.counts);
        (summary["rows"], summary["dry_run"]) = (self.rows.into(), true.into());
        let whole = serde_json::json!(self);
        for key in ["files", "notes", "restored", "undid"] {
            whole.get(key).inspect(|&value| summary[key] = value.clone());
        }
        summary
    }
}

/// Identifies a request that may be repeated, and must make only one change.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipt {
    pub key: String,
    /// A hash of what was asked for, so that a key that is used again for something else is noticed.
    pub fingerprint: String,
}

impl Receipt {
    /// For a key that a user gives. With no space, it cannot be one of those that a router makes for itself.
    pub fn check_key(key: &str) -> Result<(), String> {
        let is_sound = (1..=255).contains(&key.len()) && key.bytes().all(|byte| byte.is_ascii_graphic());
        if is_sound { Ok(()) } else { Err("a key is 1 to 255 ASCII characters, with no space".to_owned()) }
    }

    pub fn new(key: String, request: &[u8]) -> Self {
        Self { key, fingerprint: format!("{:016x}", XxHash3_64::oneshot(request)) }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Source {
    pub name: String,
    pub sha256: String,
    /// Identifies one arrival in `incoming/`, so that it is not applied again after a crash.
    #[serde(rename = "receipt", default, skip_serializing_if = "Option::is_none")]
    pub arrival: Option<String>,
    /// `None` if it has nothing but a header and rows.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lines: Option<LineCounts>,
}

/// What became of a file's lines. Each is counted once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct LineCounts {
    pub rows: u64,
    #[serde(skip_serializing_if = "is_zero")]
    pub header: u64,
    #[serde(skip_serializing_if = "is_zero")]
    pub title: u64,
    #[serde(skip_serializing_if = "is_zero")]
    pub comment: u64,
    #[serde(skip_serializing_if = "is_zero")]
    pub footer: u64,
    #[serde(skip_serializing_if = "is_zero")]
    pub blank: u64,
    /// The further lines of rows that have a line break inside quotes.
    #[serde(skip_serializing_if = "is_zero")]
    pub continued: u64,
    #[serde(skip_serializing_if = "is_zero")]
    pub filtered: u64,
    #[serde(skip_serializing_if = "is_zero")]
    pub bad: u64,
}

/// What a change did, counted in keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counts {
    pub added: u64,
    pub changed: u64,
    pub removed: u64,
    /// Keys that the files named and that were already so.
    pub unchanged: u64,
    /// Keys to delete or cancel that did not exist.
    pub absent: u64,
}

impl std::fmt::Display for Counts {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{} added, {} changed, {} removed", self.added, self.changed, self.removed)?;
        [(self.unchanged, "unchanged"), (self.absent, "already absent")]
            .iter()
            .filter(|(count, _)| *count > 0)
            .try_for_each(|(count, name)| write!(formatter, ", {count} {name}"))
    }
}

/// The table's size and countries, kept up to date so that nothing has to scan for them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Census {
    pub rows: u64,
    /// Rows by country code.
    pub countries: BTreeMap<u16, u64>,
}

impl Census {
    pub(super) fn replace(&mut self, pattern: Pattern, before: &[u8], after: &[u8]) {
        self.exchange(pattern, count_keys(before), count_keys(after));
    }

    /// Counts keys out of and into the pattern's country.
    pub(super) fn exchange(&mut self, pattern: Pattern, gone: u64, come: u64) {
        if gone == come {
            return;
        }
        self.rows = (self.rows + come).saturating_sub(gone);
        if let Some(country) = pattern.country() {
            let rows = self.countries.entry(country).or_default();
            *rows = (*rows + come).saturating_sub(gone);
            if *rows == 0 {
                self.countries.remove(&country);
            }
        }
    }
}

pub(super) fn count_keys(cell: &[u8]) -> u64 {
    let mut previous = None;
    let rows = Records(cell).filter(|record| !record.is_past());
    rows.filter(|record| previous.replace(record.scope()) != Some(record.scope())).count() as u64
}

impl Manifest {
    /// The same wherever this generation is, however it has been merged.
    pub fn identity(&self) -> u64 {
        let of_event = || XxHash3_64::oneshot(serde_json::json!(self.event).to_string().as_bytes());
        self.position.map_or_else(of_event, |position| position.id)
    }

    /// A line with the format version and the checksum of the JSON that follows it.
    pub(super) fn encode(&self) -> serde_json::Result<String> {
        let body = serde_json::to_string_pretty(self)? + "\n";
        Ok(format!(
            "portway-manifest {MANIFEST_VERSION} {:016x}\n{body}",
            XxHash3_64::oneshot(body.as_bytes())
        ))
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
