//! Changes that come with no operator's command: files dropped into `incoming/`, the files of each `[[feed]]`, and
//! ports learned from peers' 301 responses. All are submitted as ordinary deltas.
//!
//! `supervisor` runs a `worker` for each feed, which fills its `folder` through `fetches` and applies what is there.

mod fetches;
mod folder;
mod incoming;
mod learner;
mod supervisor;
mod worker;

pub use folder::Folder;
pub use incoming::Incoming;
pub use learner::{LearnedPorts, Learner};
pub use supervisor::Feeds;
