//! Decides recorded calls again, and sums up those that would fare otherwise.
//!
//! `recorded` reads a call record, `fate` is what is compared, and `summary` keeps the counts and the examples.

mod fate;
mod recorded;
mod summary;

pub use summary::Replay;
