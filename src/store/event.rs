//! One line of history: what made a generation, from which files, and what it changed.

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use crate::snapshot::ListName;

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
    /// The list that it changed, in place of the table.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub list: Option<ListName>,
    /// The keys in that list, or in the table, afterwards.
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

pub(super) fn is_zero(count: &u64) -> bool {
    *count == 0
}

impl Event {
    /// Whether it belongs in the history of a list. With `None`, every event does.
    pub fn may_change(&self, list: Option<&ListName>) -> bool {
        list.is_none()
            || self.list.as_ref() == list
            || self.kind == EventKind::Rollback && self.list.is_none()
    }

    /// Such as `1 added, 0 changed, 0 removed; 20 rows`.
    pub fn effect(&self) -> String {
        format!("{}; {}", self.counts, self.size())
    }

    /// Such as `20 rows in list "dno"`.
    pub fn size(&self) -> String {
        format!(
            "{} rows{}",
            self.rows,
            self.list.as_ref().map(|list| format!(" in {list}")).unwrap_or_default()
        )
    }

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
        for key in ["files", "list", "notes", "restored", "undid"] {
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

    /// The same request for a list is another request.
    pub fn for_list(self, list: Option<&ListName>) -> Self {
        match list {
            Some(list) => Self::new(self.key, format!("{} {}", self.fingerprint, list.as_str()).as_bytes()),
            None => self,
        }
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

impl LineCounts {
    /// Those that were meant as rows, whatever became of them.
    pub fn data_lines(&self) -> u64 {
        self.rows + self.filtered + self.bad
    }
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
