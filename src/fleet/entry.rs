//! An entry of the log: a line of JSON, and after it the patch, if that is small enough to travel with it.

use std::collections::BTreeMap;

use anyhow::{Context, ensure};
use hyper::body::Bytes;
use serde::{Deserialize, Serialize};

use crate::snapshot::ListName;
use crate::store::{Content, Event, GenerationHeader, Lineage, Position};

/// The newest. Only an entry that involves lists has it: an earlier release would drop those, and must stop there.
const FORMAT: u64 = 2;

/// Snapshot ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Files {
    Patch(u64),
    Whole { base: u64, overlay: Option<u64> },
}

impl From<&Content> for Files {
    fn from(content: &Content) -> Self {
        match content {
            Content::Patch(patch) => Self::Patch(patch.id()),
            Content::Whole(table) => Self::Whole {
                base: table.base.id(),
                overlay: table.overlay.as_ref().map(|overlay| overlay.id()),
            },
        }
    }
}

/// Each upload has a name of its own, so that none replaces what another entry names.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Object {
    pub file: u64,
    pub name: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Entry {
    pub id: u64,
    pub node: String,
    pub heading: GenerationHeader,
    /// The table's; `None` if it stays as it is.
    pub files: Option<Files>,
    /// Those of the lists that change. A whole table comes with all its lists.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub lists: BTreeMap<ListName, Files>,
    /// Where the files are, unless one is inline.
    #[serde(default)]
    pub objects: Vec<Object>,
    /// For a checkpoint, which changes nothing: the sequence of the entry whose result it holds.
    pub restates: Option<u64>,
    /// With a whole table, the latest changes before it, so that a node that starts there knows their keys.
    pub past: Vec<Event>,
    /// `None` from a release that keeps none.
    pub lineage: Option<Lineage>,
    /// With a whole table, the sequence of the one before it, from which the log is kept.
    pub previous: Option<u64>,
    #[serde(skip)]
    pub sequence: u64,
    #[serde(skip)]
    pub inline: Bytes,
}

impl Entry {
    pub fn generation(&self) -> u64 {
        self.heading.event.generation
    }

    pub fn position(&self) -> Position {
        Position { sequence: self.restates.unwrap_or(self.sequence), id: self.id }
    }

    pub fn is_whole(&self) -> bool {
        matches!(self.files, Some(Files::Whole { .. }))
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut head = serde_json::json!(self);
        let has_lists = !self.heading.lists.is_empty() || self.files.is_none();
        head["format"] = if has_lists { FORMAT } else { 1 }.into();
        [head.to_string().as_bytes(), b"\n", &self.inline].concat()
    }

    pub fn decode(sequence: u64, message: &Bytes) -> anyhow::Result<Self> {
        let read = || {
            let end = memchr::memchr(b'\n', message).context("it is not Portway's")?;
            let head: serde_json::Value =
                serde_json::from_slice(&message[..end]).context("it is not Portway's")?;
            let format = head["format"].as_u64().context("it is not Portway's")?;
            ensure!(
                format <= FORMAT,
                "it has format version {format}, which is newer than this Portway; upgrade Portway"
            );
            let entry = Self { sequence, inline: message.slice(end + 1..), ..serde_json::from_value(head)? };
            ensure!(
                entry.position().sequence <= sequence && entry.generation() < 1 << 48,
                "its numbers are out of range"
            );
            Ok(entry)
        };
        read().with_context(|| format!("cannot read entry {sequence} of the fleet's log"))
    }
}

/// For the ids of entries and the names of objects.
pub(super) fn random() -> anyhow::Result<u64> {
    getrandom::u64().map_err(|error| anyhow::anyhow!("{error}"))
}
