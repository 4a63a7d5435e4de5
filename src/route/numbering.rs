//! The table and the lists of one generation, as the decision reads them.

use hashbrown::HashMap;

use crate::number::Number;
use crate::snapshot::{ListName, Table};

#[derive(Clone, Debug)]
pub struct Numbering {
    pub table: Table,
    /// Those that are loaded.
    pub lists: HashMap<ListName, Table, foldhash::fast::RandomState>,
    /// Sorted.
    pub countries: Vec<u16>,
    pub generation: u64,
}

impl Numbering {
    /// Whether the table's numbers nearby are all longer, which makes these digits more likely a start than a number.
    #[inline]
    pub fn has_only_longer_nearby(&self, digits: &Number) -> bool {
        const AREA_DIGITS: usize = 3;
        let area = digits
            .country_code()
            .and_then(|code| Number::from_digits(digits.digits().get(..code.len() + AREA_DIGITS)?));
        area.is_some_and(|area| {
            self.table.has_longer_numbers_under(&area, digits.length())
                && !self.table.has_numbers_under(&area, digits.length())
        })
    }
}
