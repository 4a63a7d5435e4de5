//! The route tables: from a code, carrier or number to the peers that take the call.

use std::fmt;

use hashbrown::HashMap;

use super::PeerId;
use crate::number::{Code, Number, PrefixMap};

/// What a route matches.
#[derive(Clone, Debug)]
pub enum Selector {
    Rn(Code),
    Cic(Code),
    Number(Number),
    Carrier(String),
    Own,
    Emergency,
    Default,
}

impl fmt::Display for Selector {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Rn(prefix) => write!(formatter, "rn = \"{prefix}\""),
            Self::Cic(prefix) => write!(formatter, "cic = \"{prefix}\""),
            Self::Number(prefix) => write!(formatter, "number = \"{prefix}\""),
            Self::Carrier(name) => write!(formatter, "carrier = {name:?}"),
            Self::Own => formatter.write_str("own = true"),
            Self::Emergency => formatter.write_str("emergency = true"),
            Self::Default => formatter.write_str("default = true"),
        }
    }
}

/// What the route is chosen on.
#[derive(Clone, Copy, Debug)]
pub enum RouteBy<'a> {
    Emergency,
    /// For what is not a number.
    Default,
    Own,
    Cic(&'a Code),
    Rn(&'a Code),
    Number {
        number: &'a Number,
        carrier: &'a [u8],
    },
}

#[derive(Debug)]
pub struct Route {
    pub selector: Selector,
    /// In the order tried, less those that are disabled.
    pub via: Vec<PeerId>,
}

#[derive(Debug, Default)]
pub struct Routes {
    routes: Vec<Route>,
    by_rn: PrefixMap<usize>,
    by_cic: PrefixMap<usize>,
    by_number: PrefixMap<usize>,
    by_carrier: HashMap<Vec<u8>, usize, foldhash::fast::RandomState>,
    own: Option<usize>,
    emergency: Option<usize>,
    default: Option<usize>,
}

impl Routes {
    /// False if an earlier route matches the very same calls.
    pub fn add(&mut self, route: Route) -> bool {
        let id = self.routes.len();
        let replaced = match &route.selector {
            Selector::Rn(prefix) => self.by_rn.insert(prefix.as_bytes(), id),
            Selector::Cic(prefix) => self.by_cic.insert(prefix.as_bytes(), id),
            Selector::Number(prefix) => self.by_number.insert(prefix.digits(), id),
            Selector::Carrier(name) => self.by_carrier.insert(name.clone().into_bytes(), id),
            Selector::Own => self.own.replace(id),
            Selector::Emergency => self.emergency.replace(id),
            Selector::Default => self.default.replace(id),
        };
        self.routes.push(route);
        replaced.is_none()
    }

    pub fn count(&self) -> usize {
        self.routes.len()
    }

    pub fn names_carrier(&self, carrier: &[u8]) -> bool {
        self.by_carrier.contains_key(carrier)
    }

    pub fn choose(&self, by: RouteBy) -> Option<&Route> {
        let matched = match by {
            // Never the default route, which would send our own subscriber's call away.
            RouteBy::Own => return self.usable(self.own),
            RouteBy::Emergency => self.emergency,
            RouteBy::Default => None,
            RouteBy::Cic(cic) => self.by_cic.longest(cic.as_bytes()).copied(),
            RouteBy::Rn(rn) => self.by_rn.longest(rn.as_bytes()).copied(),
            RouteBy::Number { number, carrier } => {
                let by_carrier = if carrier.is_empty() { None } else { self.by_carrier.get(carrier) };
                by_carrier.or_else(|| self.by_number.longest(number.digits())).copied()
            }
        };
        // A route whose peers are all disabled yields to the carrier of last resort.
        self.usable(matched).or_else(|| self.usable(self.default))
    }

    fn usable(&self, id: Option<usize>) -> Option<&Route> {
        self.routes.get(id?).filter(|route| !route.via.is_empty())
    }
}
