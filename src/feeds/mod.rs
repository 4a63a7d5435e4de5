//! Changes that come with no operator's command: files dropped into `incoming/`, and ports learned from peers'
//! 301 responses. Both are submitted as ordinary deltas.

mod incoming;
mod learner;

pub use incoming::Incoming;
pub use learner::{LearnedPorts, Learner};
