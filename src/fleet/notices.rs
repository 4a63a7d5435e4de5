//! What nodes broadcast to one another: that the log has a new entry, and their own state.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::store::{Holding, Position};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    pub node: String,
    /// It tells apart two routers that have been given one name.
    pub instance: u64,
    pub version: String,
    /// The one that is live.
    pub generation: Option<u64>,
    pub position: Option<Position>,
    /// `None` while it is being worked out.
    pub digest: Option<String>,
    pub alarms: Vec<String>,
    /// The feeds that it is able to fetch. Of the nodes that are, the first by name does.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub feeds: Vec<String>,
    /// Its last look at the log failed.
    #[serde(default)]
    pub is_stuck: bool,
    /// Its newest table, which may not be live yet.
    #[serde(default)]
    pub holds: Option<Holding>,
    /// Its latest, newest first, by the id of their position. While deltas flow, no two nodes report the same one.
    #[serde(default)]
    pub digests: Vec<(u64, String)>,
}

impl Report {
    /// Those that it has told, newest first.
    pub fn known_digests(&self) -> impl Iterator<Item = (u64, &str)> {
        let current = self.position.map(|position| position.id).zip(self.digest.as_deref());
        current.into_iter().chain(self.digests.iter().map(|(id, digest)| (*id, &**digest)))
    }
}

#[derive(Debug)]
pub enum Notice {
    NewEntry,
    Node(Box<Report>),
}

/// Hears of new entries and of other nodes. It must not wait.
pub type Listener = Arc<dyn Fn(Notice) + Send + Sync>;
