//! Merges a grown overlay into a new base, in the background.

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::{Alarm, Alarms, LiveTable};
use crate::store::{MERGE_AT_PATTERNS, Merged, StoreError};

const RETRY_AFTER: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub struct Merger {
    table: Arc<LiveTable>,
    alarms: Alarms,
    running: Option<JoinHandle<Result<Option<Merged>, StoreError>>>,
    failed_at: Option<Instant>,
}

impl Merger {
    pub fn new(table: Arc<LiveTable>, alarms: Alarms) -> Self {
        Self { table, alarms, running: None, failed_at: None }
    }

    /// Starts a merge if one is due, or installs one that is ready.
    pub fn step(&mut self) {
        if let Some(finished) = self.running.take_if(|thread| thread.is_finished()) {
            // The merge runs at idle priority, and could be starved while it held the writer lock, so this thread installs it.
            let merged = finished.join().map_err(|_| anyhow::anyhow!("its thread panicked"));
            match merged.and_then(|merged| Ok(install(&self.table, merged?)?)) {
                Ok(()) => self.alarms.clear(Alarm::MergeFailed),
                Err(error) => self.fail(&error),
            }
        }
        let due = self.table.generation().and_then(|live| {
            let (list, largest) = live.parts().max_by_key(|(_, table)| table.overlay_patterns())?;
            (largest.overlay_patterns() >= MERGE_AT_PATTERNS).then(|| list.cloned())
        });
        let may_start =
            self.running.is_none() && self.failed_at.is_none_or(|when| when.elapsed() >= RETRY_AFTER);
        if let Some(list) = due.filter(|_| may_start) {
            let store = self.table.store.clone();
            let started = thread::Builder::new().name("merge".to_owned()).spawn(move || {
                crate::io::lower_priority();
                store.prepare_merge_of(list.as_ref(), super::now())
            });
            self.running = started.map_err(|error| self.fail(&error.into())).ok();
        }
    }

    fn fail(&mut self, error: &anyhow::Error) {
        self.failed_at = Some(Instant::now());
        self.alarms.raise(Alarm::MergeFailed, format!("cannot merge the overlay into a new base: {error}"));
    }
}

fn install(table: &LiveTable, merged: Option<Merged>) -> Result<(), StoreError> {
    if merged.map(|merged| table.store.finish_merge(merged)).transpose()? == Some(true) {
        table.refresh()?;
        tracing::info!("the overlay is merged into a new base");
    }
    Ok(())
}
