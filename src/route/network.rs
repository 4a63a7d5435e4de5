//! The network that this router belongs to: its numbers, its routing numbers, and when it dips.

use std::time::Duration;

use super::Numbering;
use crate::number::{Code, DialPlan, Number, PrefixMap};
use crate::sip::{Dialled, Scheme, Subscriber, Uri};
use crate::snapshot::Timestamp;

#[derive(Debug)]
pub struct Network {
    pub plan: Option<&'static DialPlan>,
    pub own_rns: PrefixMap<()>,
    pub own_cics: PrefixMap<()>,
    pub ranges: PrefixMap<()>,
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
    #[inline]
    pub fn is_emergency(&self, uri: &Uri) -> bool {
        let is_listed = |dialled: Dialled| {
            !dialled.has_plus && self.emergency.iter().any(|number| number[..] == dialled.digits[..])
        };
        // The test for a plus spares nearly every call a second reading of its number.
        uri.scheme == Scheme::Emergency
            || !uri.user.starts_with(b"+") && Subscriber::new(uri.user).dialled().is_some_and(is_listed)
    }

    /// Whether this network serves a number, given its row's `hosted` and its RN.
    #[inline]
    pub fn hosts(&self, number: &Number, stated: Option<bool>, rn: Option<&Code>) -> bool {
        let by_rn = |rn: &Code| self.own_rns.matches(rn.as_bytes());
        stated.unwrap_or_else(|| rn.map_or_else(|| self.ranges.matches(number.digits()), by_rn))
    }

    /// Whether "no row" means "not ported" for this number.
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
