//! The ENUM zone: its settings, and which of its names are whole numbers, which lead to numbers, and which
//! are nothing. A table does not judge a number's length, so the dial plan and the table's own rows do.

use super::{Numbering, Policy};
use crate::dns::DomainName;
use crate::number::{DialPlan, Number};

#[derive(Debug)]
pub struct Zone {
    pub name: DomainName,
    /// At least one; the first is the SOA's primary.
    pub name_servers: Vec<DomainName>,
    pub ttl_seconds: u32,
    /// In order of preference.
    pub services: Vec<Enumservice>,
    /// The host of every `sip:` URI, in place of the routes' peers.
    pub sip_host: Option<super::Target>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize)]
pub enum Enumservice {
    #[serde(rename = "pstn:tel")]
    PstnTel,
    #[serde(rename = "pstn:sip")]
    PstnSip,
    /// RFC 3764, which is all that some clients know.
    #[serde(rename = "sip")]
    Sip,
}

impl Enumservice {
    pub fn spelling(self) -> &'static str {
        match self {
            Self::PstnTel => "E2U+pstn:tel",
            Self::PstnSip => "E2U+pstn:sip",
            Self::Sip => "E2U+sip",
        }
    }
}

impl std::fmt::Display for Enumservice {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(self.spelling())
    }
}

impl Numbering {
    /// For digits that have no row of their own: whether they are only the start of numbers.
    #[inline]
    pub fn is_partial(&self, digits: &Number) -> bool {
        let Some(code) = digits.country_code().filter(|code| code.len() < digits.length()) else {
            return true;
        };
        let is_too_short = DialPlan::for_code(code)
            .is_some_and(|plan| digits.length() - code.len() < plan.shortest_national());
        let has_the_like = || {
            Number::from_digits(code).is_some_and(|code| self.table.has_numbers_under(&code, digits.length()))
        };
        self.table.has_rows_below(digits) || is_too_short && !has_the_like()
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

    /// Whether any longer number could have a record. If so the name exists, and NXDOMAIN would
    /// have a resolver write all of them off (RFC 8020).
    pub fn serves_below(&self, digits: &Number, policy: &Policy) -> bool {
        let mut countries = self
            .countries
            .iter()
            .filter_map(|&code| Number::from_digits(itoa::Buffer::new().format(code).as_bytes()));
        let is_covered = match &policy.network.covers {
            Some(covers) => covers.overlaps(digits.digits()),
            None => countries
                .any(|code| code.digits().iter().zip(digits.digits()).all(|(ours, theirs)| ours == theirs)),
        };
        is_covered
            || policy.remote_dips.by_prefix.overlaps(digits.digits())
            || self.table.has_rows_below(digits)
    }
}
