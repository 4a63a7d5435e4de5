//! What was decided about a call, with enough of the reasoning to count it and explain it.

use super::{
    Call, Callee, CallerVerdict, Dialect, Dip, Listing, MAX_RULES, Mode, PeerId, Route, Rule, RuleStatus,
    Selector,
};

/// Why a call goes nowhere.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    NotANumber,
    NoTable,
    Barred,
    /// It came with our RN, for a number that we do not serve.
    NotHosted,
    NoRoute,
    /// Its route refuses it, with this code.
    ByRoute(u16),
    /// We neither host it nor find it elsewhere, and say so with this code.
    Released(u16),
    /// Every remote source failed.
    DipFailed,
    /// The peer's network does not serve the caller's number.
    ForeignCaller,
    ByRule(RuleStatus),
}

#[derive(Clone, Debug)]
pub struct Decision<'a> {
    /// `None` for an emergency, and for what is not a number: their URIs are not rewritten.
    pub callee: Option<Callee<'a>>,
    /// Whether a URI that is not rewritten keeps its `npdi`, `rn` and `cic`.
    pub is_trusted: bool,
    /// The dialect that the request was read in. Its own parameters have been read, and do not pass on.
    pub read_as: Option<&'a Dialect>,
    /// `None` if the call was refused before it came to that.
    pub dip: Option<Dip>,
    /// `Ok(None)` when there are no routes at all, and the Request-URI's host stays.
    pub route: Result<Option<&'a Route>, Refusal>,
    /// The route that gave [`Refusal::ByRoute`].
    pub refused_by: Option<&'a Route>,
    /// `None` unless the peer's callers are checked.
    pub caller: Option<CallerVerdict>,
    /// `None` if there are no rules, or they are not for this request.
    pub screening: Option<Screening<'a>>,
    /// `None` unless a list of routes was read.
    pub listing: Option<Listing<'a>>,
}

/// What the rules have done.
#[derive(Clone, Debug, Default)]
pub struct Screening<'a> {
    /// A bit for each rule that matched, by its position.
    matched: [u64; MAX_RULES / 64],
    pub withholds_caller: bool,
    pub refused_by: Option<&'a Rule>,
}

impl Screening<'_> {
    #[inline]
    pub(super) fn note_match(&mut self, at: usize) {
        self.matched[at / 64] |= 1 << (at % 64);
    }

    /// Those of the policy's `rules` that matched, in order.
    #[inline]
    pub fn matched<'r>(&self, rules: &'r [Rule]) -> impl Iterator<Item = &'r Rule> {
        rules
            .iter()
            .enumerate()
            .filter(|(at, _)| self.matched[at / 64] >> (at % 64) & 1 == 1)
            .map(|(_, rule)| rule)
    }
}

impl Decision<'_> {
    /// A decision that is yet to be made. It is large, so the caller owns it and it is never moved.
    #[inline(always)]
    pub fn pending() -> Self {
        Self {
            callee: None,
            is_trusted: false,
            read_as: None,
            refused_by: None,
            dip: None,
            route: Err(Refusal::NoRoute),
            caller: None,
            screening: None,
            listing: None,
        }
    }

    /// The peers of its route, in the order tried.
    #[inline]
    pub fn via(&self) -> &[PeerId] {
        match (self.route, &self.listing) {
            (Ok(Some(Route { selector: Selector::List(_), .. })), Some(listing)) => &listing.via,
            (Ok(Some(route)), _) => &route.via,
            _ => &[],
        }
    }

    /// Those of the policy's `rules` that matched, in order.
    #[inline]
    pub fn matched_rules<'r>(&self, rules: &'r [Rule]) -> impl Iterator<Item = &'r Rule> {
        self.screening.iter().flat_map(|screening| screening.matched(rules))
    }

    #[inline]
    pub fn withholds_caller(&self) -> bool {
        self.screening.as_ref().is_some_and(|screening| screening.withholds_caller)
    }

    /// The whole Reason row that goes with its refusal, or nothing.
    #[inline]
    pub fn reason_row(&self) -> &str {
        self.screening.as_ref().and_then(|screening| screening.refused_by).map_or("", |rule| &rule.reason_row)
    }

    /// Otherwise it is redirected.
    #[inline]
    pub fn is_proxied(&self, call: &Call) -> bool {
        let is_elsewhere = || {
            self.dip.is_some_and(Dip::is_ported)
                && self.route.is_ok()
                && self.callee.as_ref().is_some_and(|callee| !callee.is_hosted)
        };
        match call.peer.mode {
            Mode::Redirect => false,
            Mode::Proxy => true,
            Mode::RedirectPorted => !call.purpose.effects().sets_up_call || !is_elsewhere(),
        }
    }
}
