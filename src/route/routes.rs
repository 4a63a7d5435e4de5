//! The route tables: from a code, carrier or number to the peers that take the call.

use std::fmt;

use hashbrown::HashMap;

use super::{CodeMap, Network, PeerId, ScopedCode};
use crate::number::{Code, Number, PrefixMap};
use crate::snapshot::ListName;

/// Each gets a `q` of its own, in steps of 0.1.
pub const MAX_PEERS_PER_ROUTE: usize = 10;

/// What a route matches.
#[derive(Clone, Debug)]
pub enum Selector {
    Rn(Code),
    /// Any RN that no other `rn` route matches.
    AnyRn,
    Cic(Code),
    Number(Number),
    Carrier(String),
    /// The rows of a list, each with its own peers.
    List(ListName),
    Own,
    Emergency,
    Default,
}

impl fmt::Display for Selector {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Rn(prefix) => write!(formatter, "rn = \"{prefix}\""),
            Self::AnyRn => formatter.write_str("rn = \"*\""),
            Self::Cic(prefix) => write!(formatter, "cic = \"{prefix}\""),
            Self::Number(prefix) => write!(formatter, "number = \"{prefix}\""),
            Self::Carrier(name) => write!(formatter, "carrier = {name:?}"),
            Self::List(name) => write!(formatter, "list = {name:?}"),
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
    /// With the RN of our node that serves the number, if it has one.
    Own(Option<&'a ScopedCode<'a>>),
    Cic(&'a ScopedCode<'a>),
    Rn(&'a ScopedCode<'a>),
    Number {
        number: &'a Number,
        carrier: &'a [u8],
    },
}

#[derive(Debug)]
pub struct Route {
    pub selector: Selector,
    /// In the order tried, less those that are disabled. Empty for a list.
    pub via: Vec<PeerId>,
    /// The status that its calls get, in place of being sent anywhere.
    pub refusal: Option<u16>,
}

#[derive(Debug)]
pub struct Routes {
    routes: Vec<Route>,
    by_rn: CodeMap<usize>,
    /// Those of `by_rn` that name one of our own RNs.
    by_own_rn: CodeMap<usize>,
    by_cic: CodeMap<usize>,
    by_number: PrefixMap<usize>,
    by_carrier: HashMap<Vec<u8>, usize, foldhash::fast::RandomState>,
    by_list: Vec<(ListName, usize)>,
    any_rn: Option<usize>,
    own: Option<usize>,
    emergency: Option<usize>,
    default: Option<usize>,
    rn_is_number: bool,
}

impl Routes {
    pub fn new(network: &Network) -> Self {
        Self {
            routes: Vec::new(),
            by_rn: CodeMap::new(network.plan),
            by_own_rn: CodeMap::new(network.plan),
            by_cic: CodeMap::new(network.plan),
            by_number: PrefixMap::default(),
            by_carrier: HashMap::default(),
            by_list: Vec::new(),
            any_rn: None,
            own: None,
            emergency: None,
            default: None,
            rn_is_number: network.rn_is_number,
        }
    }

    /// False if an earlier route matches the very same calls.
    pub fn add(&mut self, route: Route, network: &Network) -> bool {
        let id = self.routes.len();
        let replaced = match &route.selector {
            Selector::Rn(prefix) => {
                if network.owns_rn_prefix(prefix) {
                    self.by_own_rn.insert(prefix, id);
                }
                self.by_rn.insert(prefix, id)
            }
            Selector::AnyRn => self.any_rn.replace(id),
            Selector::Cic(prefix) => self.by_cic.insert(prefix, id),
            Selector::Number(prefix) => self.by_number.insert(prefix.digits(), id),
            Selector::Carrier(name) => self.by_carrier.insert(name.clone().into_bytes(), id),
            Selector::List(name) => {
                self.by_list.push((name.clone(), id));
                self.by_list.iter().find(|(earlier, its)| earlier == name && *its != id).map(|(_, its)| *its)
            }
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

    pub fn iter(&self) -> impl Iterator<Item = &Route> {
        self.routes.iter()
    }

    /// The routes that come from lists, in the order of the configuration.
    #[inline]
    pub fn lists(&self) -> impl ExactSizeIterator<Item = (&ListName, &Route)> {
        self.by_list.iter().map(|(name, id)| (name, &self.routes[*id]))
    }

    pub fn names_carrier(&self, carrier: &[u8]) -> bool {
        self.by_carrier.contains_key(carrier)
    }

    pub fn names_rn(&self, rn: &ScopedCode) -> bool {
        self.by_rn.longest_or_as_written(rn).is_some()
    }

    #[inline]
    pub fn choose(&self, by: RouteBy) -> Option<&Route> {
        let matched = match by {
            // Never the default route, which would send our own subscriber's call away.
            RouteBy::Own(rn) => {
                let node = rn.and_then(|rn| self.by_own_rn.longest(rn)).copied();
                return self.usable(node).or_else(|| self.usable(self.own));
            }
            RouteBy::Emergency => {
                let last_resort = || self.usable(self.default).filter(|route| route.refusal.is_none());
                return self.usable(self.emergency).or_else(last_resort);
            }
            RouteBy::Default => None,
            RouteBy::Cic(cic) => self.by_cic.longest_or_as_written(cic).copied(),
            RouteBy::Rn(rn) => self.by_rn.longest_or_as_written(rn).copied().or(self.any_rn).or_else(|| {
                self.rn_is_number.then(|| self.by_number.longest(rn.global_digits()).copied())?
            }),
            RouteBy::Number { number, carrier } => {
                let by_carrier = if carrier.is_empty() { None } else { self.by_carrier.get(carrier) };
                by_carrier.or_else(|| self.by_number.longest(number.digits())).copied()
            }
        };
        // A route whose peers are all disabled yields to the carrier of last resort.
        self.usable(matched).or_else(|| self.usable(self.default))
    }

    fn usable(&self, id: Option<usize>) -> Option<&Route> {
        self.routes.get(id?).filter(|route| !route.via.is_empty() || route.refusal.is_some())
    }
}
