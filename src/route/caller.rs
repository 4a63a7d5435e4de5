//! The check that the peer that sent a call serves its caller's number.

use super::{CodeMap, Network, Numbering};
use crate::number::PrefixMap;
use crate::snapshot::Query;

/// The numbers that a peer's network serves.
#[derive(Debug)]
pub struct CallerCheck {
    pub rns: CodeMap<()>,
    pub carriers: Vec<String>,
    pub ranges: PrefixMap<()>,
    /// Otherwise the result is only recorded.
    pub refuses: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CallerVerdict {
    Served,
    /// Another network serves the number.
    Foreign,
    /// The call has no caller's number to check.
    Anonymous,
}

impl CallerCheck {
    /// `query` asks about the caller's number.
    #[inline(never)]
    pub(super) fn judge(&self, network: &Network, numbering: &Numbering, query: &Query) -> CallerVerdict {
        let (number, record) = (query.number, network.rows_in(numbering).record(query));
        let is_listed = self.carriers.iter().any(|carrier| carrier.as_bytes() == record.carrier);
        // A row that names another network overrules the range, which the number has then left.
        let is_served = match record.rn_for(&number) {
            Some(rn) => is_listed || self.rns.matches(&network.scoped_rn(&rn, &[], &number)),
            None if !record.carrier.is_empty() && !self.carriers.is_empty() => is_listed,
            None => self.ranges.matches(number.digits()),
        };
        if is_served { CallerVerdict::Served } else { CallerVerdict::Foreign }
    }
}
