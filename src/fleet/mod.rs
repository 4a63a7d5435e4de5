//! Keeps several routers' tables the same, through an ordered log in NATS JetStream. A node never needs it to route.
//!
//! `publish` appends a change that was worked out against the latest generation, and only if that is still the
//! latest, and `losses` says what a whole table would undo. `follow` adopts the entries in order. `checkpoint`
//! adds whole tables, so that `trim` can cut the log. `entry` is the format, which `packing` fills, and `log`, `objects` and `roster` are the
//! three streams, over a `connection` that `dial` makes.

mod checkpoint;
mod client;
mod connection;
mod dial;
mod entry;
mod follow;
mod log;
mod losses;
mod notices;
mod objects;
mod packing;
mod publish;
mod roster;
mod trim;
mod unreachable;

pub use client::Fleet;
pub use dial::check_files;
pub use follow::{Following, LogMismatch};
pub use losses::{Loss, describe_losses};
pub use notices::{Notice, Report};
pub use publish::{Publication, random_key};
pub use roster::{LastReport, MAX_NODES, SILENT_AFTER};
pub use unreachable::Unreachable;
