//! A running router, less its workers: it loads and swaps what they answer from,
//! takes in deltas, merges in the background, and serves the control socket and HTTP.
//! Nothing here is on a call's path, except [`Answering`].

mod alarm;
mod answering;
mod client;
mod exports;
mod hops;
mod housekeeping;
mod http;
mod incoming;
mod keeper;
mod learner;
mod listeners;
mod live;
mod member;
mod merger;
mod orders;
mod prepared;
mod resolver;
mod router;
mod secret;
mod server;
mod settings;
mod submit;
mod systemd;
mod watch;

pub use answering::Answering;
pub use client::{Command, Routers};
pub use hops::hops_of;
pub use live::{Live, numbering};
pub use member::SILENT_AFTER;
pub use prepared::Prepared;
pub use router::Router;
pub use settings::Settings;
pub use watch::{Latency, Status, Traced};

use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::snapshot::Timestamp;

pub fn now() -> Timestamp {
    jiff::Timestamp::now().as_second()
}

/// One thread's panic must not take the others with it.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
