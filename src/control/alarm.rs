//! The things that need an operator. Each stands until its cause is gone.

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
}

impl Alarm {
    pub const ALL: [Self; 8] = [
        Self::StaleGeneration,
        Self::RefusedDelta,
        Self::RefusedConfig,
        Self::MergeFailed,
        Self::RecordsFailing,
        Self::OrderStuck,
        Self::FleetLag,
        Self::FleetDiverged,
    ];

    pub fn name(self) -> String {
        serde_json::json!(self).as_str().unwrap_or_default().to_owned()
    }
}
