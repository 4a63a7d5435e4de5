//! The table and the lists as the decision reads them, and which digits are whole numbers and which only the start of one. A
//! table does not judge a number's length, so the dial plan and the table's own rows do.

use hashbrown::HashMap;

use super::overrides::CorrectedTable;
use crate::number::{DialPlan, Number};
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
    /// For digits that have no row of their own: whether they are only the start of numbers.
    #[inline]
    pub fn is_partial(&self, digits: &Number, rows: CorrectedTable) -> bool {
        let Some(code) = digits.country_code().filter(|code| code.len() < digits.length()) else {
            return true;
        };
        let is_too_short = DialPlan::for_code(code)
            .is_some_and(|plan| digits.length() - code.len() < plan.shortest_national());
        let has_the_like = || {
            Number::from_digits(code).is_some_and(|code| self.table.has_numbers_under(&code, digits.length()))
        };
        rows.has_rows_below(digits) || is_too_short && !has_the_like()
    }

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
