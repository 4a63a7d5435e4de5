//! The slow work that a fleet's node does on each live generation: its digest, and a checkpoint if one is due.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{FleetFollower, LiveTable};

const RETRY_AFTER: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub struct Checkpointer {
    table: Arc<LiveTable>,
    follower: Arc<FleetFollower>,
    /// The id of the position that was last seen.
    seen: Option<u64>,
    next_attempt: Option<Instant>,
    /// After a failure even a new generation waits for `next_attempt`, since each attempt may upload a table.
    has_failed: bool,
}

impl Checkpointer {
    pub fn new(table: Arc<LiveTable>, follower: Arc<FleetFollower>) -> Self {
        Self { table, follower, seen: None, next_attempt: None, has_failed: false }
    }

    pub fn step(&mut self) {
        let Some(live) = self.table.generation() else { return };
        let Some(position) = live.manifest.position else { return };
        self.follower.digests.take(&live);
        if self.seen.replace(position.id) != Some(position.id) {
            self.next_attempt = self.next_attempt.filter(|_| self.has_failed);
        }
        if self.follower.is_healthy() && self.next_attempt.is_none_or(|at| at <= Instant::now()) {
            let stored = self.follower.fleet.checkpoint(&live);
            self.has_failed = stored.is_err();
            match stored {
                Ok(false) => {}
                Ok(true) => tracing::info!("generation {} is stored as the fleet's snapshot", live.number()),
                Err(error) => tracing::warn!("cannot store a snapshot for the fleet: {error:#}"),
            }
            self.next_attempt = Some(Instant::now() + RETRY_AFTER);
        }
    }
}
