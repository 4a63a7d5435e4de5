//! Everything that a decision reads: the configuration in its compiled form, and the table.

use std::sync::Arc;

use super::{Peers, Routes};
use crate::number::{DialPlan, Number, PrefixMap};
use crate::snapshot::{Table, Timestamp};

/// What a worker answers from. It is replaced whole, so no call sees half of a change.
#[derive(Clone, Debug)]
pub struct Routing {
    pub policy: Arc<Policy>,
    /// `None` until a table has been built.
    pub numbering: Option<Numbering>,
}

#[derive(Debug)]
pub struct Policy {
    pub network: Network,
    pub peers: Peers,
    pub routes: Routes,
    /// Redirect with 301 rather than 302.
    pub redirect_permanently: bool,
}

/// The network that this router belongs to.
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
}

#[derive(Clone, Debug)]
pub struct Numbering {
    pub table: Table,
    /// Sorted.
    pub countries: Vec<u16>,
}

impl Network {
    /// Whether "no row" means "not ported" for this number.
    pub(super) fn covers(&self, number: &Number, numbering: &Numbering) -> bool {
        match &self.covers {
            Some(covers) => covers.matches(number.digits()),
            None => {
                number.country().is_some_and(|country| numbering.countries.binary_search(&country).is_ok())
            }
        }
    }
}
