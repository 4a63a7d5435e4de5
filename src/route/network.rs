//! The network that this router belongs to: its numbers, its routing numbers, and when it dips.

use std::time::Duration;

use super::{CodeMap, CorrectedTable, Numbering, ScopedCode};
use crate::number::{Code, DialPlan, Number, PrefixMap};
use crate::sip::{Dialled, Portability, Scheme, Subscriber, Uri};
use crate::snapshot::{ListName, Timestamp};

#[derive(Debug)]
pub struct Network {
    pub plan: Option<&'static DialPlan>,
    pub own_rns: CodeMap<()>,
    pub own_cics: CodeMap<()>,
    /// An RN is a number that can be dialled, as an LRN is.
    pub rn_is_number: bool,
    pub ranges: PrefixMap<()>,
    /// Its rows beat the table's.
    pub override_list: Option<ListName>,
    /// `None` stands for the countries that the table has rows for.
    pub covers: Option<PrefixMap<()>>,
    /// Whole numbers, as they are dialled.
    pub emergency: Vec<Vec<u8>>,
    pub porting_window: Timestamp,
    /// Whether `covers` was given, and not taken from the country.
    pub has_stated_covers: bool,
    /// The least time between two deltas of learned ports.
    pub learn_interval: Duration,
    pub query: QueryPolicy,
    /// The answer for a number of our ranges that we neither host nor find elsewhere.
    pub release_code: Option<u16>,
}

/// Which calls are dipped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum QueryPolicy {
    #[default]
    Always,
    OwnRanges,
    OnRelease,
    Never,
}

impl Network {
    #[inline(always)]
    pub fn is_emergency(&self, uri: &Uri) -> bool {
        // The test for a plus spares nearly every call a second reading of its number.
        uri.scheme == Scheme::Emergency || !uri.user.starts_with(b"+") && self.is_emergency_number(uri.user)
    }

    fn is_emergency_number(&self, user: &[u8]) -> bool {
        Subscriber::new(user).dialled().is_some_and(|Dialled { has_plus, digits }| {
            !has_plus && self.emergency.iter().any(|number| number[..] == digits[..])
        })
    }

    /// The rows that answer for numbers.
    #[inline]
    pub fn rows_in<'a>(&self, numbering: &'a Numbering) -> CorrectedTable<'a> {
        let overrides = self.override_list.as_ref().and_then(|list| numbering.lists.get(list));
        CorrectedTable { table: &numbering.table, overrides }
    }

    /// Whether only a row's `hosted` can make a number ours.
    #[inline]
    pub fn has_no_numbers(&self) -> bool {
        self.own_rns.is_empty() && self.own_cics.is_empty() && self.ranges.is_empty()
    }

    /// Whether this network serves a number, given its row's `hosted`, and the RN and `cic` that a dip finds.
    #[inline]
    pub fn hosts(
        &self,
        number: &Number,
        stated: Option<bool>,
        found: &Portability,
        is_in_ranges: bool,
    ) -> bool {
        stated.unwrap_or_else(|| {
            self.is_named_by(found, number) || is_in_ranges && found.rn.is_none() && found.cic.is_none()
        })
    }

    /// Whether the RN or the `cic` is ours.
    #[inline]
    pub fn is_named_by(&self, marks: &Portability, number: &Number) -> bool {
        self.owns_rn_in(marks, number) || self.owns_cic_in(marks, number)
    }

    #[inline]
    pub fn owns_rn_in(&self, marks: &Portability, number: &Number) -> bool {
        (!self.own_rns.is_empty() || self.rn_is_number)
            && self.rn_in(marks, number).is_some_and(|rn| self.owns_rn(&rn))
    }

    #[inline]
    pub fn owns_cic_in(&self, marks: &Portability, number: &Number) -> bool {
        let is_ours = |cic| self.own_cics.matches(&ScopedCode::cic(cic, marks.cic_context, number));
        marks.cic.as_ref().is_some_and(is_ours)
    }

    #[inline]
    pub fn owns_rn(&self, rn: &ScopedCode) -> bool {
        self.own_rns.matches(rn) || self.rn_is_number && self.ranges.matches(rn.global_digits())
    }

    #[inline]
    pub fn rn_in<'m>(&self, marks: &'m Portability, number: &Number) -> Option<ScopedCode<'m>> {
        marks.rn.as_ref().map(|rn| self.scoped_rn(rn, marks.rn_context, number))
    }

    /// An RN for `number`, as this network compares it.
    #[inline]
    pub fn scoped_rn<'c>(&self, rn: &'c Code, context: &[u8], number: &Number) -> ScopedCode<'c> {
        let mut scoped = ScopedCode::rn(rn, context, number);
        if self.rn_is_number {
            scoped.read_as_dialled(self.plan.is_none());
        }
        scoped
    }

    /// Whether every RN that starts with a prefix from the configuration is ours.
    pub fn owns_rn_prefix(&self, prefix: &Code) -> bool {
        self.countries_for(prefix).any(|country| self.owns_rn(&self.scoped_rn(prefix, &[], &country)))
    }

    pub fn owns_cic_prefix(&self, prefix: &Code) -> bool {
        self.countries_for(prefix)
            .any(|country| self.own_cics.matches(&ScopedCode::cic(prefix, &[], &country)))
    }

    /// The country codes that a prefix in the configuration may belong to.
    fn countries_for(&self, prefix: &Code) -> impl Iterator<Item = Number> {
        let stated = Number::country_code_in(prefix.digits()).filter(|_| prefix.is_global());
        let known = stated.or(self.plan.map(|plan| plan.code.as_bytes())).and_then(Number::from_digits);
        let all = (1..1000_u64).filter_map(|code| Number::from_value(code, code.ilog10() as usize + 1));
        all.filter(move |code| {
            code.country_code() == Some(code.digits()) && known.is_none_or(|known| known == *code)
        })
    }

    /// Whether "no row" means "not ported" for this number.
    #[inline]
    pub(super) fn covers(&self, number: &Number, numbering: &Numbering, has_remote_dip: bool) -> bool {
        match &self.covers {
            _ if has_remote_dip && !self.has_stated_covers => true,
            Some(covers) => covers.matches(number.digits()),
            None => {
                number.country().is_some_and(|country| numbering.countries.binary_search(&country).is_ok())
            }
        }
    }
}
