//! How each feed is doing: the feeds write it, and the status reads it.

use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

/// The first of these that holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FeedState {
    /// A file waits for someone to accept it.
    Held,
    Refused,
    /// The last fetch failed, or its folder cannot be made.
    Failing,
    Stale,
    Ok,
}

impl FeedState {
    pub const ALL: [Self; 5] = [Self::Held, Self::Refused, Self::Failing, Self::Stale, Self::Ok];

    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FeedStatus {
    pub name: String,
    /// `full` or `delta`.
    pub kind: String,
    pub state: FeedState,
    pub error: Option<String>,
    /// The latest that was applied, on any node of a fleet.
    pub file: Option<String>,
    pub generation: Option<u64>,
    pub applied: Option<jiff::Timestamp>,
    /// Since then, or with no file yet, since this router took the feed on.
    pub age_seconds: u64,
    pub stale: bool,
    /// Files in its folder under `incoming/`.
    pub waiting: usize,
    /// When this router last asked the server with success.
    pub fetched: Option<jiff::Timestamp>,
    /// The other node of the fleet that fetches it.
    pub fetched_by: Option<String>,
}

/// Clones share it.
#[derive(Clone, Debug, Default)]
pub struct FeedBoard(Arc<Mutex<Vec<FeedStatus>>>);

impl FeedBoard {
    pub fn post(&self, feeds: Vec<FeedStatus>) {
        *self.0.lock() = feeds;
    }

    pub fn read(&self) -> Vec<FeedStatus> {
        self.0.lock().clone()
    }
}
