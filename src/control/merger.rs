//! Merges a grown overlay into a new base, in the background.

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::alarm::Alarm;
use super::keeper::Keeper;
use crate::store::{MERGE_AT_PATTERNS, Merged, StoreError};

const RETRY_AFTER: Duration = Duration::from_secs(60);

#[derive(Debug, Default)]
pub struct Merger {
    running: Option<JoinHandle<Result<Option<Merged>, StoreError>>>,
    failed_at: Option<Instant>,
}

impl Merger {
    /// Starts a merge if one is due, or installs one that is ready.
    pub fn step(&mut self, keeper: &Arc<Keeper>) {
        if let Some(finished) = self.running.take_if(|thread| thread.is_finished()) {
            // Installed from this thread: the idle one could be starved while it held the writer lock.
            let merged = finished.join().map_err(|_| anyhow::anyhow!("its thread panicked"));
            match merged.and_then(|merged| Ok(install(keeper, merged?)?)) {
                Ok(()) => drop(keeper.state().alarms.remove(&Alarm::MergeFailed)),
                Err(error) => self.fail(keeper, &error),
            }
        }
        let is_due = keeper
            .state()
            .generation
            .as_ref()
            .is_some_and(|live| live.table.overlay_patterns() >= MERGE_AT_PATTERNS);
        if is_due && self.running.is_none() && self.failed_at.is_none_or(|when| when.elapsed() >= RETRY_AFTER)
        {
            let store = keeper.store.clone();
            let started = thread::Builder::new().name("merge".to_owned()).spawn(move || {
                crate::io::lower_priority();
                store.prepare_merge(super::now())
            });
            self.running = started.map_err(|error| self.fail(keeper, &error.into())).ok();
        }
    }

    fn fail(&mut self, keeper: &Keeper, error: &anyhow::Error) {
        self.failed_at = Some(Instant::now());
        keeper
            .state()
            .raise(Alarm::MergeFailed, format!("cannot merge the overlay into a new base: {error}"));
    }
}

fn install(keeper: &Keeper, merged: Option<Merged>) -> Result<(), StoreError> {
    if merged.map(|merged| keeper.store.finish_merge(merged)).transpose()? == Some(true) {
        keeper.refresh()?;
        tracing::info!("the overlay is merged into a new base");
    }
    Ok(())
}
