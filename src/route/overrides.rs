//! The table together with the operator's own corrections, any row of which beats every row of the table.

use crate::number::{DialPlan, Number};
use crate::snapshot::{Found, Query, Record, Table, Timestamp};

#[derive(Clone, Copy, Debug)]
pub struct CorrectedTable<'a> {
    pub table: &'a Table,
    /// `None` if the network has no `override`, or that list is not loaded.
    pub overrides: Option<&'a Table>,
}

impl<'a> CorrectedTable<'a> {
    /// Also returns whether the row is a correction.
    pub fn lookup(self, query: &Query) -> (Found<'a>, bool) {
        let in_table = self.table.lookup(query);
        let Some(overrides) = self.overrides else { return (in_table, false) };
        let own = overrides.lookup(query);
        // As within one table, only a row with a `target` lifts a bar.
        let barred = own.barred || in_table.barred && !overrides.has_target_for(query);
        let found =
            Found { best: own.best.or(in_table.best), barred, validity: own.validity.and(in_table.validity) };
        (found, own.best.is_some())
    }

    /// Empty if no row matches.
    pub fn record(self, query: &Query) -> Record<'a> {
        self.lookup(query).0.best.map(|row| row.record).unwrap_or_default()
    }

    #[inline]
    pub fn has_caller_rows(self) -> bool {
        self.table.has_caller_rows() || self.overrides.is_some_and(Table::has_caller_rows)
    }

    pub fn has_rows_below(self, digits: &Number) -> bool {
        self.table.has_rows_below(digits)
            || self.overrides.is_some_and(|overrides| overrides.has_rows_below(digits))
    }

    /// For digits that have no row of their own: whether they are only the start of numbers. A table does not
    /// judge a number's length, so the dial plan and the table's own rows do.
    #[inline]
    pub fn is_partial(self, digits: &Number) -> bool {
        let Some(code) = digits.country_code().filter(|code| code.len() < digits.length()) else {
            return true;
        };
        let is_too_short = DialPlan::for_code(code)
            .is_some_and(|plan| digits.length() - code.len() < plan.shortest_national());
        let has_the_like = || {
            Number::from_digits(code).is_some_and(|code| self.table.has_numbers_under(&code, digits.length()))
        };
        self.has_rows_below(digits) || is_too_short && !has_the_like()
    }

    /// As [`Table::held_since`]. The table's past counts for the times when there was no correction.
    pub fn held_since(
        self,
        query: &Query,
        since: Timestamp,
        holds: impl Fn(Option<&Record>) -> bool,
    ) -> bool {
        let in_table = || self.table.held_since(query, since, &holds);
        let Some(overrides) = self.overrides else { return in_table() };
        let without_correction =
            || holds(self.table.lookup(query).best.as_ref().map(|row| &row.record)) || in_table();
        overrides.held_since(
            query,
            since,
            |row| if row.is_some() { holds(row) } else { without_correction() },
        ) || overrides.lookup(query).best.is_none() && in_table()
    }
}
