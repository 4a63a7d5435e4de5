//! The conditions that need an operator. Each alarm stays raised until its cause is gone.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Alarm {
    /// The newest generation cannot be loaded, and an older one is live.
    StaleGeneration,
    RefusedDelta,
    RefusedConfig,
    MergeFailed,
    RecordsFailing,
    /// An order cannot be sent to the clearing house, or its delta cannot be applied.
    OrderStuck,
    /// This node has not known for a while that it has every change.
    FleetLag,
    /// Its content is not what the log or another node has.
    FleetDiverged,
    /// A feed cannot be fetched, or a file of its is refused or held.
    FeedFailing,
    FeedStale,
    /// Every next hop of a route is down.
    RouteDown,
    /// The configuration names a list that is not loaded.
    ListMissing,
}

impl Alarm {
    pub const ALL: [Self; 12] = [
        Self::StaleGeneration,
        Self::RefusedDelta,
        Self::RefusedConfig,
        Self::MergeFailed,
        Self::RecordsFailing,
        Self::OrderStuck,
        Self::FleetLag,
        Self::FleetDiverged,
        Self::FeedFailing,
        Self::FeedStale,
        Self::RouteDown,
        Self::ListMissing,
    ];

    pub fn name(self) -> String {
        serde_json::json!(self).as_str().unwrap_or_default().to_owned()
    }
}

/// The raised alarms, each with its message. Clones share them.
#[derive(Clone, Debug, Default)]
pub struct Alarms(Arc<Mutex<BTreeMap<Alarm, String>>>);

impl Alarms {
    /// Logs the message, unless the alarm is already raised with that very message.
    pub fn raise(&self, alarm: Alarm, message: String) {
        let previous = self.0.lock().insert(alarm, message.clone());
        if previous.as_ref() != Some(&message) {
            tracing::error!("{message}");
        }
    }

    pub fn clear(&self, alarm: Alarm) {
        self.0.lock().remove(&alarm);
    }

    /// Raises the alarm if there is a message, and otherwise clears it.
    pub fn set(&self, alarm: Alarm, message: Option<String>) {
        match message {
            Some(message) => self.raise(alarm, message),
            None => self.clear(alarm),
        }
    }

    pub fn raised(&self) -> BTreeMap<Alarm, String> {
        self.0.lock().clone()
    }
}
