//! An entry of the log: a line of JSON, and after it the patch, if that is small enough to travel with it.

use anyhow::{Context, ensure};
use hyper::body::Bytes;
use serde::{Deserialize, Serialize};

use crate::store::{Event, GenerationHeader, Lineage, Position};

const FORMAT: u64 = 1;

/// Snapshot ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Files {
    Patch(u64),
    Whole { base: u64, overlay: Option<u64> },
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
    pub files: Files,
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
        matches!(self.files, Files::Whole { .. })
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut head = serde_json::json!(self);
        head["format"] = FORMAT.into();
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
