//! What the workers answer from, and how it changes.
//!
//! `routing` is the pointer that workers read, and `table` keeps it on the newest generation. `submit` is the one
//! way to make a change, `merger` folds the overlay into a new base, `fleet_follower` applies a fleet's log, and
//! `alarms` holds what needs an operator.

mod alarms;
mod feed_board;
mod fleet_checkpoints;
mod fleet_digests;
mod fleet_follower;
mod list_watch;
mod merger;
mod routing;
mod submit;
mod table;

pub use alarms::{Alarm, Alarms};
pub use feed_board::{FeedBoard, FeedState, FeedStatus};
pub use fleet_checkpoints::Checkpointer;
pub use fleet_follower::{Fetcher, FleetFollower, FleetStatus, HEARTBEAT};
pub use list_watch::ListWatch;
pub use merger::Merger;
pub use routing::LiveRouting;
pub use submit::{Change, FeedReading, Submitter};
pub use table::{LiveTable, numbering};

/// The wall clock, in seconds since 1970.
pub fn now() -> crate::snapshot::Timestamp {
    jiff::Timestamp::now().as_second()
}

pub fn this_second() -> jiff::Timestamp {
    jiff::Timestamp::from_second(now()).unwrap_or_default()
}
