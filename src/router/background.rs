//! Starts the threads that work beside the calls. They end with the process, and whatever they are doing then is
//! safe to cut short.

use std::io;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::io::Listener;
use crate::live::{Alarm, Alarms, Checkpointer, FleetFollower, HEARTBEAT, ListWatch, LiveTable, Merger};
use crate::store::{FileLimits, Store};
use crate::watch::Exports;

/// How often the data directory is polled for work that nobody has announced.
pub const TICK: Duration = Duration::from_millis(100);

/// The quick checks that run on every tick. None of them waits for the network.
pub struct Maintenance {
    pub table: Arc<LiveTable>,
    pub alarms: Alarms,
    pub listeners: Arc<[Listener]>,
    pub exports: Arc<Exports>,
    pub follower: Option<Arc<FleetFollower>>,
    /// `None` if the data directory cannot be written.
    pub merger: Option<Merger>,
    pub list_watch: ListWatch,
}

impl Maintenance {
    pub fn step(&mut self) {
        self.table.poll();
        // The kernel counts dropped ACKs in 32 bits, so they must be read before the count wraps.
        self.listeners.iter().for_each(|listener| _ = listener.acks_dropped());
        self.alarms.set(Alarm::RecordsFailing, self.exports.records.failure());
        self.follower.iter().for_each(|follower| follower.check_alarms());
        self.merger.iter_mut().for_each(Merger::step);
        self.list_watch.step(&self.table.routing);
    }
}

pub fn follow_fleet(table: &Arc<LiveTable>, follower: &Arc<FleetFollower>) -> io::Result<()> {
    let mut checkpointer = Checkpointer::new(Arc::clone(table), Arc::clone(follower));
    let (reader, reporter) = (Arc::clone(follower), Arc::clone(follower));
    every(Duration::ZERO, "follower", move || reader.follow())?;
    every(HEARTBEAT, "reporter", move || reporter.report())?;
    every(2 * TICK, "checkpointer", move || checkpointer.step())
}

pub fn remove_old_files(store: Store, limits: Arc<Mutex<FileLimits>>) -> io::Result<()> {
    let mut last_error = None;
    every(Duration::from_secs(1), "housekeeping", move || {
        let (limits, started) = (*limits.lock(), Instant::now());
        let removed = if limits == FileLimits::default() { Ok(0) } else { store.remove_old_files(limits) };
        let error = removed.as_ref().err().map(ToString::to_string);
        match (removed, std::mem::replace(&mut last_error, error.clone()) != error) {
            (Ok(count @ 1..), _) => {
                tracing::info!("{count} old file(s) are removed from done/, rejects/ and replaced/")
            }
            (Err(error), true) => tracing::warn!("cannot remove old files: {error}"),
            _ => {}
        }
        // However many files there are, it takes a small share of a core.
        thread::sleep(started.elapsed() * 50);
    })
}

/// Starts a thread with this name that does `work` for ever, and sleeps for `interval` after each time.
pub fn every(interval: Duration, name: &str, mut work: impl FnMut() + Send + 'static) -> io::Result<()> {
    let repeat = move || {
        loop {
            work();
            thread::sleep(interval);
        }
    };
    thread::Builder::new().name(name.to_owned()).spawn(repeat).map(drop)
}
