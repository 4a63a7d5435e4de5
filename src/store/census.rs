//! The size of a table, and its countries.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::snapshot::{Pattern, Records};

/// It is kept up to date, so that nothing has to scan for it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Census {
    pub rows: u64,
    /// Rows by country code.
    pub countries: BTreeMap<u16, u64>,
}

impl Census {
    pub(super) fn replace(&mut self, pattern: Pattern, before: &[u8], after: &[u8]) {
        self.exchange(pattern, count_keys(before), count_keys(after));
    }

    /// Counts keys out of and into the pattern's country.
    pub(super) fn exchange(&mut self, pattern: Pattern, gone: u64, come: u64) {
        if gone == come {
            return;
        }
        self.rows = (self.rows + come).saturating_sub(gone);
        if let Some(country) = pattern.country() {
            let rows = self.countries.entry(country).or_default();
            *rows = (*rows + come).saturating_sub(gone);
            if *rows == 0 {
                self.countries.remove(&country);
            }
        }
    }
}

pub(super) fn count_keys(cell: &[u8]) -> u64 {
    let mut previous = None;
    let rows = Records(cell).filter(|record| !record.is_past());
    rows.filter(|record| previous.replace(record.scope()) != Some(record.scope())).count() as u64
}
