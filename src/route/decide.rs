//! The steps of the decision, in order.

use super::{
    Callee, Decision, Dialect, Dip, Network, Numbering, Peer, Refusal, Route, RouteBy, Routes, Routing,
    Target, Transport,
};
use crate::number::{Code, DialPlan, Number, RnPattern};
use crate::sip::{Address, Dialled, Out, Portability, Scheme, Subscriber, Uri, list_items};
use crate::snapshot::{Hit, Query, Timestamp};

#[derive(Clone, Copy, Debug)]
pub struct Call<'a> {
    pub peer: &'a Peer,
    pub uri: &'a Uri<'a>,
    /// The values of From and P-Asserted-Identity; empty if absent.
    pub from: &'a [u8],
    pub asserted_identity: &'a [u8],
    pub now: Timestamp,
}

impl Call<'_> {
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

impl<'a> Decision<'a> {
    /// A decision to [`Self::make`]. It is large, so the caller owns it and it is never moved.
    pub const PENDING: Self =
        Self { callee: None, is_trusted: false, dip: None, route: Err(Refusal::NoRoute) };

    #[inline]
    pub fn make(&mut self, routing: &'a Routing, call: &Call<'a>) {
        self.route = self.take_steps(routing, call);
    }

    #[inline]
    fn take_steps(&mut self, routing: &'a Routing, call: &Call<'a>) -> Result<Option<&'a Route>, Refusal> {
        let (network, routes) = (&routing.policy.network, &routing.policy.routes);
        let subscriber = Subscriber::new(call.uri.user);
        let dialled = subscriber.dialled();
        self.is_trusted = call.peer.trusted;
        if network.is_emergency(call.uri) {
            self.dip = Some(Dip::Emergency);
            return choose(routes, RouteBy::Emergency);
        }

        let read = dialled.as_ref().and_then(|dialled| {
            let (prefixed_rn, digits) = split_porting_prefix(dialled, call.peer);
            Some((prefixed_rn, read_number(dialled.has_plus, digits, &subscriber, call.peer)?))
        });
        let Some((prefixed_rn, (number, is_bare))) = read else {
            // A proxy can pass on what it cannot dip; a redirect would have nothing to say.
            return routes
                .choose(RouteBy::Default)
                .filter(|_| call.peer.is_proxied)
                .map(Some)
                .ok_or(Refusal::NotANumber);
        };
        let callee = self.callee.insert(Callee {
            dialled: number,
            number,
            is_bare,
            marks: Portability::default(),
            row: None,
            is_hosted: false,
        });
        if call.peer.trusted {
            subscriber.read_portability(&mut callee.marks);
            if prefixed_rn.is_some() {
                (callee.marks.npdi, callee.marks.rn, callee.marks.rn_context) = (true, prefixed_rn, &[]);
            }
        }

        let numbering = routing.numbering.as_ref().ok_or(Refusal::NoTable)?;
        let caller = if numbering.table.has_caller_rows() { caller(call) } else { None };
        let query = Query { number, now: call.now, tenant: call.peer.tenant.as_bytes(), caller };
        if numbering.table.lookup_into(&query, &mut callee.row) {
            return Err(Refusal::Barred);
        }
        translate(callee, numbering, &query);

        let dip = dip(callee, network, numbering, call.now);
        self.dip = Some(dip.unwrap_or(Dip::TrustedRn));
        let by = match (dip?, &callee.marks) {
            _ if callee.is_hosted => RouteBy::Own,
            (_, Portability { cic: Some(cic), .. }) => RouteBy::Cic(cic),
            (_, Portability { rn: Some(rn), .. }) => RouteBy::Rn(rn),
            (dip, _) => {
                // An earlier network's `npdi` says to route on the number, whoever our row names.
                let row = callee.row.as_ref().filter(|_| dip != Dip::TrustedNpdi);
                RouteBy::Number { number: &callee.number, carrier: row.map_or(&[], |row| row.record.carrier) }
            }
        };
        choose(routes, by)
    }
}

fn choose<'a>(routes: &'a Routes, by: RouteBy) -> Result<Option<&'a Route>, Refusal> {
    if routes.count() == 0 { Ok(None) } else { routes.choose(by).map(Some).ok_or(Refusal::NoRoute) }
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

/// A trusted P-Asserted-Identity, else From.
fn caller(call: &Call) -> Option<Number> {
    let number_in = |address: &[u8]| {
        let subscriber = Subscriber::new(Uri::parse(Address::parse(address)?.uri).ok()?.user);
        let dialled = subscriber.dialled()?;
        Some(read_number(dialled.has_plus, &dialled.digits, &subscriber, call.peer)?.0)
    };
    list_items(call.asserted_identity)
        .filter(|_| call.peer.trusted)
        .find_map(number_in)
        .or_else(|| number_in(call.from))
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
    callee.row =
        numbering.table.lookup(&Query { number: target, ..*query }).best.or(callee.row.filter(has_routing));
    callee.number = target;
    // They were about the old number. A `cic` names the carrier that was chosen, and stays.
    callee.marks = Portability {
        cic: callee.marks.cic.take(),
        cic_context: callee.marks.cic_context,
        ..Portability::default()
    };
}

/// Dips unless an earlier network has, and settles whether the number is ours.
#[inline]
fn dip(
    callee: &mut Callee,
    network: &Network,
    numbering: &Numbering,
    now: Timestamp,
) -> Result<Dip, Refusal> {
    let is_ours = |rn: &Code| network.own_rns.matches(rn.as_bytes());
    let is_foreign_cic = |cic: &Code| !network.own_cics.matches(cic.as_bytes());
    let record = callee.row.as_ref().map(|row| &row.record);
    let row_rn = record.and_then(|record| record.rn_for(&callee.number));
    let stated_hosted = record.and_then(|record| record.hosted);
    let marks = &mut callee.marks;
    marks.cic.take_if(|cic| !is_foreign_cic(cic));

    // Against another network's code, only a row that says `hosted` counts: our copy may be the stale one.
    let is_sent_elsewhere = marks.cic.is_some() || marks.rn.as_ref().is_some_and(|rn| !is_ours(rn));
    callee.is_hosted = stated_hosted.unwrap_or_else(|| {
        !is_sent_elsewhere
            && row_rn.as_ref().map_or_else(|| network.ranges.matches(callee.number.digits()), is_ours)
    });
    if is_sent_elsewhere {
        return Ok(if marks.cic.is_some() { Dip::TrustedCic } else { Dip::TrustedRn });
    }
    if marks.rn.is_some() {
        if callee.is_hosted {
            return Ok(Dip::TrustedRn);
        }
        let left_lately =
            record.is_some_and(|record| record.ported_at().saturating_add(network.porting_window) > now);
        let rn = row_rn.filter(|rn| left_lately && !is_ours(rn)).ok_or(Refusal::NotHosted)?;
        *marks = Portability { npdi: true, rn: Some(rn), ..Portability::default() };
        return Ok(Dip::PortedOn);
    }
    if marks.npdi {
        return Ok(Dip::TrustedNpdi);
    }
    match record {
        Some(record) if record.is_unmarked() => Ok(Dip::Unmarked),
        None if !network.covers(&callee.number, numbering) => Ok(Dip::NotCovered),
        _ => {
            let cic = record
                .filter(|record| !record.cic.is_empty())
                .and_then(|record| Code::parse(record.cic.iter().copied()).ok());
            *marks = Portability {
                npdi: true,
                rn: row_rn,
                cic: cic.filter(is_foreign_cic),
                ..Portability::default()
            };
            Ok(if marks.rn.is_some() { Dip::Ported } else { Dip::NotPorted })
        }
    }
}
