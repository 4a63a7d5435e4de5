//! A digest of what a generation holds, which does not depend on how that is split into base and overlay, or on when it
//! was merged. It is the sum, over the patterns, of a hash of the pattern times a hash of its settled cell.

use std::collections::BTreeMap;
use std::num::Wrapping;

use hashbrown::HashMap;
use twox_hash::XxHash3_64;

use super::Generation;
use super::timeline::{encode, is_dated, settled};
use crate::snapshot::{Pattern, Snapshot, Table, Timestamp};

type Sum = Wrapping<u64>;
type ByCell<T> = HashMap<(*const u8, usize), T, foldhash::fast::RandomState>;

/// It remembers the last generation's bases by their ids, so that a delta costs only its overlay.
#[derive(Debug, Default)]
pub struct Digester(BTreeMap<u64, BaseTerms>);

impl Digester {
    pub fn knows(&self, generation: &Generation) -> bool {
        generation.parts().all(|(_, table)| self.0.contains_key(&table.base.id()))
    }

    /// As at the time that the generation was made. With no lists, it is that of the table alone.
    pub fn digest(&mut self, generation: &Generation) -> u64 {
        self.0.retain(|id, _| generation.parts().any(|(_, table)| table.base.id() == *id));
        let terms = generation.parts().map(|(list, table)| {
            let base = self.0.entry(table.base.id()).or_insert_with(|| BaseTerms::of(&table.base));
            let sum = base.sum_with_overlay(table, generation.manifest.event.time.as_second());
            list.map_or(sum, |list| Wrapping(XxHash3_64::oneshot_with_seed(sum.0, list.as_str().as_bytes())))
        });
        terms.sum::<Sum>().0
    }
}

#[derive(Debug)]
struct BaseTerms {
    /// The terms of the base's cells that time cannot change.
    undated: Sum,
    /// Each other cell, with the sum of its patterns' hashes.
    dated: Vec<(Box<[u8]>, Sum)>,
}

impl BaseTerms {
    fn sum_with_overlay(&self, table: &Table, now: Timestamp) -> Sum {
        let dated: Sum = self.dated.iter().map(|(cell, patterns)| patterns * of_cell(cell, now)).sum();
        let mut known = ByCell::default();
        let mut of_shared_cell =
            |cell: &[u8]| *known.entry(address_of(cell)).or_insert_with(|| of_cell(cell, now));
        let overlaid = table.overlay_entries().map(|(pattern, cell)| {
            of_pattern(pattern)
                * (of_shared_cell(cell) - of_shared_cell(table.base.get(pattern).unwrap_or_default()))
        });
        self.undated + dated + overlaid.sum::<Sum>()
    }

    fn of(base: &Snapshot) -> Self {
        let mut cells: ByCell<(&[u8], Sum)> = ByCell::default();
        for (pattern, cell) in base.entries() {
            cells.entry(address_of(cell)).or_insert((cell, Wrapping(0))).1 += of_pattern(pattern);
        }
        let (dated, undated): (Vec<_>, Vec<_>) = cells.into_values().partition(|(cell, _)| is_dated(cell));
        Self {
            undated: undated.into_iter().map(|(cell, patterns)| patterns * of_cell(cell, 0)).sum(),
            dated: dated.into_iter().map(|(cell, patterns)| (cell.into(), patterns)).collect(),
        }
    }
}

/// A file stores equal cells once, so a cell's address tells it from the rest.
fn address_of(cell: &[u8]) -> (*const u8, usize) {
    (cell.as_ptr(), cell.len())
}

fn of_pattern(pattern: Pattern) -> Sum {
    Wrapping(XxHash3_64::oneshot([pattern.key, pattern.last_key].map(u64::to_le_bytes).as_flattened()))
}

/// Zero if it holds nothing.
fn of_cell(cell: &[u8], now: Timestamp) -> Sum {
    let mut bytes = Vec::with_capacity(cell.len());
    encode(&settled(cell, now), &mut bytes);
    Wrapping(if bytes.is_empty() { 0 } else { XxHash3_64::oneshot(&bytes) })
}
