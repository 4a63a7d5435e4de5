//! The data directory: generations of the table and its lists, and the changes that make new ones.
//!
//! A generation is a manifest that names, for the table and for each list, an immutable base and at most one overlay.
//! It exists once its manifest has been renamed into place, and not before, so a crash at any step leaves the old
//! generation or the new one. Where a function takes a `list`, `None` is the table.

mod census;
mod changes;
mod commit;
mod diff;
mod digest;
mod directory;
mod draft;
mod error;
mod event;
mod feed_log;
mod findings;
mod full_feed;
mod heading;
mod history;
mod housekeeping;
mod install;
mod line_index;
mod lineage;
mod loading;
mod manifest;
mod merge;
mod options;
mod past;
mod proposal;
mod replica;
mod rewrite;
mod rollback;
mod rollback_plan;
mod schedule;
mod scratch;
mod sorter;
mod timeline;

pub use census::Census;
pub use changes::{Changes, Row, RowContent};
pub use commit::Commit;
pub use diff::{Difference, KeyChange, differences};
pub use digest::Digester;
pub use directory::Store;
pub use draft::create_durably;
pub use error::StoreError;
pub use event::{Counts, Event, EventKind, LineCounts, Receipt, Source};
pub use feed_log::{Delivery, FeedFile, FeedLog, FeedLogs, Fetched, file_order};
pub use findings::Sighting;
pub use heading::{GenerationHeader, refuse_shrinking};
pub use housekeeping::FileLimits;
pub use lineage::{Holding, Lineage, Run, Succession};
pub use loading::{Generation, Part, Verification};
pub use manifest::{Files, ListSummary, Manifest, Position, StoredList};
pub use merge::Merged;
pub use options::Options;
pub use proposal::{Content, Proposal};
pub use replica::Place;
pub use rollback_plan::Undo;
pub use schedule::{Schedule, ScheduledChange};
pub use timeline::{Action, settled};

use crate::snapshot::Timestamp;

/// A router merges an overlay of this many numbers, prefixes and ranges into a new base.
pub const MERGE_AT_PATTERNS: u64 = 50_000;

/// A delta that would take the overlay past this writes a new base itself.
pub const MAX_OVERLAY_PATTERNS: u64 = 100_000;

/// Older dates are dropped from rows, and so is an older past, so that rows with one answer can share it.
/// This is therefore also the longest porting window.
pub const DATE_HORIZON_SECONDS: Timestamp = 7 * 24 * 3600;

/// In one generation.
pub const MAX_LISTS: usize = 256;

/// How many generations keep their content unless the configuration says otherwise.
pub const DEFAULT_KEEP_GENERATIONS: u32 = 32;

/// The most generations that are kept, by count or by age.
pub const MAX_KEPT_GENERATIONS: u32 = 10_000;

/// The folders of a data directory for files that are applied, rows that were left out, and tables that a fleet's
/// has displaced.
pub const DONE: &str = "done";
pub const REJECTS: &str = "rejects";
pub const REPLACED: &str = "replaced";

/// The records of one number, prefix or range, across tenants, callers and dates; a lookup reads them all.
pub const MAX_RECORDS_PER_PATTERN: usize = 4096;

/// The earlier places of one number, prefix or range that are kept for the porting window; the newest stay.
pub const MAX_PAST_PER_PATTERN: usize = 256;
