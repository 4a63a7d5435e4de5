//! The steps of the decision, in order.

use super::dip::{Outcome, dip};
use super::{
    Callee, CallerStanding, Decision, Dialect, Dip, Mode, Network, Numbering, Peer, Policy, QueryPolicy,
    Refusal, Remote, Route, RouteBy, Routes, Routing, Target, Transport,
};
use crate::number::{Code, DialPlan, Number, RnPattern};
use crate::sip::{Address, Dialled, Message, Out, Portability, Scheme, Subscriber, Uri, list_items};
use crate::snapshot::{Hit, PatternKind, Query, Timestamp, Validity};

/// Why a decision is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Occasion {
    NewCall,
    /// A request inside a dialog, from a peer that ignores Record-Route.
    Dialog,
    /// A next hop's redirect, which names the call's new URI.
    Redirect,
    /// A next hop has said that it does not serve the number.
    Release,
    /// Somebody asks only what a dip finds.
    Lookup,
}

#[derive(Clone, Copy, Debug)]
pub struct Call<'a> {
    pub peer: &'a Peer,
    pub uri: &'a Uri<'a>,
    /// The values of From and P-Asserted-Identity; empty if absent.
    pub from: &'a [u8],
    pub asserted_identity: &'a [u8],
    pub now: Timestamp,
    pub occasion: Occasion,
    pub remote: Remote<'a>,
}

impl<'a> Call<'a> {
    /// A new call with no caller.
    #[inline]
    pub fn new(peer: &'a Peer, uri: &'a Uri<'a>, now: Timestamp) -> Self {
        Self {
            peer,
            uri,
            from: &[],
            asserted_identity: &[],
            now,
            occasion: Occasion::NewCall,
            remote: Remote::Unasked,
        }
    }

    #[inline]
    pub fn of(request: &Message<'a>, peer: &'a Peer, uri: &'a Uri<'a>, now: Timestamp) -> Self {
        Self { from: request.from, asserted_identity: request.asserted_identity, ..Self::new(peer, uri, now) }
    }

    /// The number that is called, and the marks that come with it, whether or not they are trusted.
    pub fn callee(&self) -> Option<(Number, Portability<'a>)> {
        let (subscriber, mut marks) = (Subscriber::new(self.uri.user), Portability::default());
        let (prefixed_rn, number, _) = read_callee(&subscriber, self.peer)?;
        read_marks(&subscriber, prefixed_rn, &mut marks);
        Some((number, marks))
    }

    /// A trusted P-Asserted-Identity, else From.
    pub fn caller(&self) -> Option<Number> {
        let asserted = list_items(self.asserted_identity).filter(|_| self.peer.trusted);
        asserted.chain([self.from]).find_map(|address| self.peer.number_in(Address::parse(address)?.uri))
    }

    #[inline]
    pub(super) fn query_policy(&self, network: &Network) -> QueryPolicy {
        match self.occasion {
            Occasion::Release | Occasion::Lookup => QueryPolicy::Always,
            _ => self.peer.query.unwrap_or(network.query),
        }
    }

    /// A `sips:` call is never proxied in the clear.
    pub fn may_go_over(&self, transport: Transport) -> bool {
        self.uri.scheme != Scheme::Sips || transport == Transport::Tls
    }

    /// The Request-URI with which the call is proxied to one of a peer's addresses.
    pub fn write_request_uri(&self, out: &mut Out, decision: &Decision, peer: &Peer, target: &Target) {
        if self.uri.scheme == Scheme::Emergency {
            out.put("urn:service:").put(self.uri.user);
        } else {
            let dialect = peer.dialect.as_deref().unwrap_or(Dialect::standard());
            dialect.write_uri(out, self.uri, decision, Some(target), peer.plan);
        }
    }
}

impl Peer {
    /// The number in a URI from this peer.
    pub fn number_in(&self, uri: &[u8]) -> Option<Number> {
        let subscriber = Subscriber::new(Uri::parse(uri).ok()?.user);
        let dialled = subscriber.dialled()?;
        Some(read_number(dialled.has_plus, &dialled.digits, &subscriber, self)?.0)
    }
}

impl<'a> Decision<'a> {
    /// A decision to [`Self::make`]. It is large, so the caller owns it and it is never moved.
    pub const PENDING: Self = Self {
        callee: None,
        is_trusted: false,
        dip: None,
        route: Err(Refusal::NoRoute),
        caller: None,
        ask: None,
    };

    #[inline]
    pub fn make(&mut self, routing: &'a Routing, call: &Call<'a>) {
        self.route = self.take_steps(routing, call);
    }

    #[inline]
    fn take_steps(&mut self, routing: &'a Routing, call: &Call<'a>) -> Result<Option<&'a Route>, Refusal> {
        let (policy, routes) = (&*routing.policy, &routing.policy.routes);
        let subscriber = Subscriber::new(call.uri.user);
        self.is_trusted = call.peer.trusted;
        if policy.network.is_emergency(call.uri) {
            self.dip = Some(Dip::Emergency);
            return choose(routes, RouteBy::Emergency);
        }
        if let Some(check) = call.peer.caller_check.as_ref().filter(|_| call.occasion == Occasion::NewCall) {
            self.caller = Some(check.judge(call, routing.numbering.as_ref().ok_or(Refusal::NoTable)?));
            if check.refuses && self.caller == Some(CallerStanding::Foreign) {
                return Err(Refusal::ForeignCaller);
            }
        }

        let Some((prefixed_rn, number, is_bare)) = read_callee(&subscriber, call.peer) else {
            // A proxy can pass on what it cannot dip; a redirect would have nothing to say.
            return routes
                .choose(RouteBy::Default)
                .filter(|_| call.peer.is_proxied())
                .map(Some)
                .ok_or(Refusal::NotANumber);
        };
        let callee = self.callee.insert(Callee {
            dialled: number,
            number,
            is_bare,
            marks: Portability::default(),
            row: None,
            answer: None,
            is_listed: false,
            is_hosted: false,
            validity: Validity::UNLIMITED,
        });
        if call.peer.trusted {
            read_marks(&subscriber, prefixed_rn, &mut callee.marks);
        }
        let numbering = routing.numbering.as_ref().ok_or(Refusal::NoTable)?;
        read_row(callee, numbering, call)?;

        let dip = match dip(callee, policy, numbering, call) {
            Ok(Outcome::Done(dip)) => *self.dip.insert(dip),
            Ok(Outcome::Ask(remote)) => {
                self.ask = Some(remote);
                return Err(Refusal::DipFailed);
            }
            Err(reason) => {
                self.dip = Some(if reason == Refusal::DipFailed { Dip::Failed } else { Dip::TrustedRn });
                return Err(reason);
            }
        };
        match choose(routes, route_by(callee, dip, policy, call)?) {
            // A donor can name the recipient's RN without having a way there itself.
            Err(_) if call.peer.mode == Mode::RedirectPorted && dip.is_ported() && !callee.is_hosted => {
                Ok(None)
            }
            route => route,
        }
    }
}

/// Bars and translates, which happens dip or no dip.
#[inline]
fn read_row<'a>(callee: &mut Callee<'a>, numbering: &'a Numbering, call: &Call) -> Result<(), Refusal> {
    let caller = if numbering.table.has_caller_rows() { call.caller() } else { None };
    let query = Query { number: callee.number, now: call.now, tenant: call.peer.tenant.as_bytes(), caller };
    let is_barred;
    (is_barred, callee.validity) = numbering.table.lookup_into(&query, &mut callee.row);
    callee.is_listed = callee.row.as_ref().is_some_and(|row| row.pattern.kind() != PatternKind::Prefix);
    if is_barred {
        return Err(Refusal::Barred);
    }
    translate(callee, numbering, &query);
    Ok(())
}

#[inline]
fn route_by<'c>(callee: &'c Callee, dip: Dip, policy: &Policy, call: &Call) -> Result<RouteBy<'c>, Refusal> {
    match &callee.marks {
        _ if callee.is_hosted => return Ok(RouteBy::Own),
        // Its range has been tried, and a 404 would say more than we know.
        _ if call.occasion == Occasion::Release && dip == Dip::Failed => return Err(Refusal::DipFailed),
        Portability { cic: Some(cic), .. } => return Ok(RouteBy::Cic(cic)),
        // Whoever released it was where our own RN leads.
        Portability { rn: Some(rn), .. }
            if call.occasion == Occasion::Release && policy.network.own_rns.matches(rn.as_bytes()) =>
        {
            return Err(Refusal::Released(404));
        }
        Portability { rn: Some(rn), .. } => return Ok(RouteBy::Rn(rn)),
        _ => {}
    }
    // Without a dip of ours the call goes by its number, whoever our row names.
    let is_skipped = matches!(dip, Dip::TrustedNpdi | Dip::NotQueried | Dip::AwaitingRelease);
    let carrier = if is_skipped { &[] } else { callee.carrier() };
    match release_code(callee, dip, &policy.network, call).filter(|_| !policy.routes.names_carrier(carrier)) {
        Some(code) => Err(Refusal::Released(code)),
        None => Ok(RouteBy::Number { number: &callee.number, carrier }),
    }
}

/// For a number that is neither hosted nor ported: the answer, if its range leads nowhere but back to us.
#[inline]
fn release_code(callee: &Callee, dip: Dip, network: &Network, call: &Call) -> Option<u16> {
    if call.occasion == Occasion::Release {
        return Some(404);
    }
    let code = match (dip, call.query_policy(network)) {
        (_, QueryPolicy::Always) => None,
        // Only a network that has not dipped yet can do anything with a 380.
        (Dip::NotQueried, _) => network.release_code,
        (_, QueryPolicy::Never) => network.release_code.map(|_| 404),
        (Dip::Failed, _) => None,
        _ => Some(404),
    };
    code.filter(|_| network.ranges.matches(callee.number.digits()))
}

fn choose<'a>(routes: &'a Routes, by: RouteBy) -> Result<Option<&'a Route>, Refusal> {
    if routes.count() == 0 { Ok(None) } else { routes.choose(by).map(Some).ok_or(Refusal::NoRoute) }
}

/// Any RN in front of the number, the number, and whether that stayed bare digits.
#[inline]
fn read_callee(subscriber: &Subscriber, peer: &Peer) -> Option<(Option<Code>, Number, bool)> {
    let dialled = subscriber.dialled()?;
    let (prefixed_rn, digits) = split_porting_prefix(&dialled, peer);
    read_number(dialled.has_plus, digits, subscriber, peer)
        .map(|(number, is_bare)| (prefixed_rn, number, is_bare))
}

#[inline]
fn read_marks<'a>(subscriber: &Subscriber<'a>, prefixed_rn: Option<Code>, marks: &mut Portability<'a>) {
    subscriber.read_portability(marks);
    if prefixed_rn.is_some() {
        (marks.npdi, marks.rn, marks.rn_context) = (true, prefixed_rn, &[]);
    }
}

/// The RN that a legacy network has put in front of the number, if any, and the number's digits.
#[inline]
fn split_porting_prefix<'d>(dialled: &'d Dialled, peer: &Peer) -> (Option<Code>, &'d [u8]) {
    // A short code that merely starts like a porting prefix leaves too little to be a number.
    let split = |shape: &RnPattern| {
        shape.split(&dialled.digits).filter(|(_, rest)| !dialled.has_plus && rest.len() >= 5)
    };
    peer.rn_prefixes.iter().find_map(split).map_or((None, &dialled.digits), |(rn, rest)| (Some(rn), rest))
}

/// Also says whether the number stayed bare digits, for want of a dial plan.
#[inline]
fn read_number(
    has_plus: bool,
    digits: &[u8],
    subscriber: &Subscriber,
    peer: &Peer,
) -> Option<(Number, bool)> {
    if has_plus {
        return Some((Number::from_digits(digits)?, false));
    }
    let plan = match subscriber.phone_context() {
        // A longer context names a scope that we have no plan for, and is no prefix to glue on (RFC 3966 5.1.5).
        Some(context) => Some(DialPlan::for_code(&context.digits)?),
        None => peer.plan,
    };
    match plan {
        Some(plan) => Some((plan.number(digits)?, false)),
        None => Some((Number::from_digits(digits)?, true)),
    }
}

/// Replaces the number by its row's `target`, and looks that up once more.
#[inline]
fn translate<'a>(callee: &mut Callee<'a>, numbering: &'a Numbering, query: &Query) {
    let Some(target) = callee.row.as_ref().and_then(|row| Number::from_digits(row.record.target)) else {
        return;
    };
    // With no row of its own, the target keeps whatever routing the translating row came with.
    let has_routing = |Hit { record, .. }: &Hit| {
        [record.rn, record.cic, record.carrier].iter().any(|field| !field.is_empty())
            || record.hosted.is_some()
    };
    let found = numbering.table.lookup(&Query { number: target, ..*query });
    callee.row = found.best.or(callee.row.filter(has_routing));
    callee.validity = callee.validity.and(found.validity);
    callee.number = target;
    // They were about the old number. A `cic` names the carrier that was chosen, and stays.
    callee.marks = Portability {
        cic: callee.marks.cic.take(),
        cic_context: callee.marks.cic_context,
        ..Portability::default()
    };
}
