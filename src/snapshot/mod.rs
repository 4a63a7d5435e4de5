//! The numbering table: an immutable file format, its writer and its reader, and
//! the lookup over a base with its overlay. docs/snapshot-format.md has the layout.
//!
//! A file maps each [`Pattern`] (number, prefix or range) to a *cell*: all the
//! [`Record`]s of that pattern, across tenants, callers and dates. An overlay
//! replaces whole cells, and an empty cell hides the base's.

mod format;
mod interner;
mod page;
mod past;
mod pattern;
mod prefetch;
mod ranges;
mod reader;
mod record;
mod spans;
mod table;
mod writer;

pub use format::{FORMAT_VERSION, SnapshotError};
pub use interner::Interner;
pub use past::{Version, VersionKind, versions};
pub use pattern::{Pattern, PatternKind};
pub use reader::{Entry, Snapshot};
pub use record::{ALWAYS, FOREVER, MAX_TEXT_BYTES, Origin, Record, Records, Timestamp};
pub use table::{Found, Hit, Joined, Query, Table, Validity, join};
pub use writer::{MAX_RANGES, Writer};
