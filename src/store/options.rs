//! How a change is to be made.

use super::{DEFAULT_KEEP_GENERATIONS, Difference, Manifest, Receipt};

#[derive(Default)]
pub struct Options<'a> {
    /// Let a build shrink the table by more than half.
    pub force: bool,
    /// The id of a base that a running router has checked, so that a small delta need not read all of it.
    pub checked_base: Option<u64>,
    /// `None` keeps the directory's current setting.
    pub keep_generations: Option<u32>,
    /// How long a generation is kept after the next one is made. `None` keeps the directory's current setting.
    pub keep_seconds: Option<u64>,
    /// If history has a change with this key, that one is returned and none is made.
    pub receipt: Option<Receipt>,
    /// Write nothing, and tell this of each key that would change.
    pub dry_run: Option<&'a mut dyn FnMut(&Difference)>,
    /// Hears how many rows have been written.
    pub progress: Option<&'a dyn Fn(u64)>,
}

impl Options<'_> {
    /// The count and the seconds that a generation which follows `earlier` has generations kept by.
    pub(super) fn retention_after(&self, earlier: Option<&Manifest>) -> (u32, u64) {
        let inherited = earlier.map(|earlier| (earlier.keep_generations, earlier.keep_seconds));
        let (generations, seconds) = inherited.unwrap_or((DEFAULT_KEEP_GENERATIONS, 0));
        (self.keep_generations.unwrap_or(generations), self.keep_seconds.unwrap_or(seconds))
    }
}
