//! A running router, less its workers: it loads and swaps what they answer from,
//! takes in deltas, merges in the background, and serves the local control socket.
//! Nothing here is on a call's path, except [`Answering`].

mod client;
mod hops;
mod housekeeping;
mod incoming;
mod keeper;
mod learner;
mod listeners;
mod live;
mod merger;
mod resolver;
mod router;
mod secret;
mod server;
mod settings;
mod status;
mod systemd;

pub use client::{Command, Routers};
pub use hops::hops_of;
pub use live::{Answering, Errands, Live, numbering};
pub use router::Router;
pub use settings::Settings;
pub use status::Status;

use crate::snapshot::Timestamp;

pub fn now() -> Timestamp {
    jiff::Timestamp::now().as_second()
}
