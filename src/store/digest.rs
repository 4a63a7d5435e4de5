//! A digest of what a table holds, which does not depend on how it is split into base and overlay, or on when it
//! was merged. It is the sum, over the patterns, of a hash of the pattern times a hash of its settled cell.

use std::num::Wrapping;

use hashbrown::HashMap;
use twox_hash::XxHash3_64;

use super::Generation;
use super::timeline::{encode, is_dated, settled};
use crate::snapshot::{Pattern, Snapshot, Timestamp};

type Sum = Wrapping<u64>;

/// It remembers the last base, so that a delta costs only its overlay.
#[derive(Debug, Default)]
pub struct Digester {
    base: Option<u64>,
    /// The terms of the base's cells that time cannot change.
    undated: Sum,
    /// Each other cell, with the sum of its patterns' hashes.
    dated: Vec<(Box<[u8]>, Sum)>,
}

impl Digester {
    pub fn knows(&self, base: &Snapshot) -> bool {
        self.base == Some(base.id())
    }

    /// As at the time that the generation was made.
    pub fn digest(&mut self, Generation { manifest, table }: &Generation) -> u64 {
        if !self.knows(&table.base) {
            *self = Self::of(&table.base);
        }
        let now = manifest.event.time.as_second();
        let dated: Sum = self.dated.iter().map(|(cell, patterns)| patterns * of_cell(cell, now)).sum();
        let overlaid = table.overlay_entries().map(|(pattern, cell)| {
            of_pattern(pattern)
                * (of_cell(cell, now) - of_cell(table.base.get(pattern).unwrap_or_default(), now))
        });
        (self.undated + dated + overlaid.sum::<Sum>()).0
    }

    fn of(base: &Snapshot) -> Self {
        // Equal cells are stored once, so a cell's address tells it from the rest.
        let mut cells: HashMap<(*const u8, usize), (&[u8], Sum), foldhash::fast::RandomState> =
            HashMap::default();
        for (pattern, cell) in base.entries() {
            cells.entry((cell.as_ptr(), cell.len())).or_insert((cell, Wrapping(0))).1 += of_pattern(pattern);
        }
        let (dated, undated): (Vec<_>, Vec<_>) = cells.into_values().partition(|(cell, _)| is_dated(cell));
        Self {
            base: Some(base.id()),
            undated: undated.into_iter().map(|(cell, patterns)| patterns * of_cell(cell, 0)).sum(),
            dated: dated.into_iter().map(|(cell, patterns)| (cell.into(), patterns)).collect(),
        }
    }
}

fn of_pattern(pattern: Pattern) -> Sum {
    Wrapping(XxHash3_64::oneshot([pattern.key, pattern.last_key].map(u64::to_le_bytes).as_flattened()))
}

/// Zero if it holds nothing.
fn of_cell(cell: &[u8], now: Timestamp) -> Sum {
    let mut bytes = Vec::new();
    encode(&settled(cell, now), &mut bytes);
    Wrapping(if bytes.is_empty() { 0 } else { XxHash3_64::oneshot(&bytes) })
}
