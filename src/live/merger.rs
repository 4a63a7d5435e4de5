//! Merges a grown overlay into a new base, in the background.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::anyhow;

use super::{Alarm, Alarms, LiveTable};
use crate::snapshot::ListName;
use crate::store::{MERGE_AT_PATTERNS, Merged, Store, StoreError};

const RETRY_AFTER: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub struct Merger {
    table: Arc<LiveTable>,
    alarms: Alarms,
    /// Started for the first merge.
    thread: Option<MergeThread>,
    is_merging: bool,
    failed_at: Option<Instant>,
}

/// One for all merges. glibc would give each new thread another arena, and each arena keep a merge's memory.
#[derive(Debug)]
struct MergeThread {
    /// Takes a list's name, or `None` for the table.
    requests: Sender<Option<ListName>>,
    results: Receiver<Result<Option<Merged>, StoreError>>,
}

impl MergeThread {
    fn start(store: Store) -> io::Result<Self> {
        let ((requests, requested), (done, results)) = (mpsc::channel::<Option<ListName>>(), mpsc::channel());
        thread::Builder::new().name("merge".to_owned()).spawn(move || {
            crate::io::lower_priority();
            for list in requested {
                // If nobody waits for it, no further request comes either.
                let _ = done.send(store.prepare_merge_of(list.as_ref(), super::now()));
            }
        })?;
        Ok(Self { requests, results })
    }
}

impl Merger {
    pub fn new(table: Arc<LiveTable>, alarms: Alarms) -> Self {
        Self { table, alarms, thread: None, is_merging: false, failed_at: None }
    }

    /// Installs a merge that is ready, and starts one if it is due.
    pub fn step(&mut self) {
        if let Err(error) = self.install_if_ready().and_then(|()| self.start_if_due()) {
            self.failed_at = Some(Instant::now());
            let message = format!("cannot merge the overlay into a new base: {error}");
            self.alarms.raise(Alarm::MergeFailed, message);
        }
    }

    /// The merge runs at idle priority, and could be starved while it held the writer lock, so this thread installs it.
    fn install_if_ready(&mut self) -> anyhow::Result<()> {
        let merged = match self.thread.as_ref().map(|thread| thread.results.try_recv()) {
            None | Some(Err(TryRecvError::Empty)) => return Ok(()),
            Some(Ok(merged)) => merged.map_err(anyhow::Error::from),
            Some(Err(TryRecvError::Disconnected)) => {
                self.thread = None;
                Err(anyhow!("its thread panicked"))
            }
        };
        self.is_merging = false;
        if merged?.map(|merged| self.table.store.finish_merge(merged)).transpose()? == Some(true) {
            self.table.refresh()?;
            tracing::info!("the overlay is merged into a new base");
        }
        self.alarms.clear(Alarm::MergeFailed);
        Ok(())
    }

    fn start_if_due(&mut self) -> anyhow::Result<()> {
        if self.is_merging || self.failed_at.is_some_and(|when| when.elapsed() < RETRY_AFTER) {
            return Ok(());
        }
        let due = self.table.generation().and_then(|live| {
            let (list, largest) = live.parts().max_by_key(|(_, table)| table.overlay_patterns())?;
            (largest.overlay_patterns() >= MERGE_AT_PATTERNS).then(|| list.cloned())
        });
        let Some(list) = due else { return Ok(()) };
        let thread = self.thread.take().map_or_else(|| MergeThread::start(self.table.store.clone()), Ok)?;
        self.is_merging = self.thread.insert(thread).requests.send(list).is_ok();
        Ok(())
    }
}
