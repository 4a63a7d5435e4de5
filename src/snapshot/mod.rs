//! The numbering table: an immutable file format, its writer and its reader, and
//! the lookup over a base with its overlay. docs/snapshot-format.md has the layout.
//!
//! A file maps each [`Pattern`] (number, prefix or range) to a *cell*: all the
//! [`Record`]s of that pattern, across tenants, callers and dates. An overlay
//! replaces whole cells, and an empty cell hides the base's.

mod extras;
mod format;
mod interner;
mod list_name;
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

pub use extras::{
    Extras, MAX_COLUMN_NAME_BYTES, MAX_OWN_COLUMNS, MAX_TEXT_BYTES, VIA, is_own_column, own_column_rule,
};
pub use format::{FORMAT_VERSION, SnapshotError};
pub use interner::Interner;
pub use list_name::ListName;
pub use past::{Version, VersionKind, versions};
pub use pattern::{Pattern, PatternKind};
pub use reader::{Entry, PREFETCH_BATCH, Snapshot};
pub use record::{ALWAYS, FOREVER, Origin, Record, Records, Timestamp};
pub use table::{Found, Hit, Joined, Query, Table, Validity, join};
pub use writer::{MAX_RANGES, Writer};
