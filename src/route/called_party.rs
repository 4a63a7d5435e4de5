//! Reads a user part from a peer: its number, made E.164 by the peer's dial plan, and the marks of an earlier dip.

use super::Peer;
use crate::number::{Code, DialPlan, Number, RnPattern};
use crate::sip::{Dialled, Portability, Subscriber, Uri};

impl Peer {
    /// The number in a URI from this peer.
    pub fn number_in(&self, uri: &[u8]) -> Option<Number> {
        let subscriber = Subscriber::new(Uri::parse(uri).ok()?.user);
        let dialled = subscriber.dialled()?;
        Some(read_number(dialled.has_plus, &dialled.digits, &subscriber, self)?.0)
    }
}

/// Any RN in front of the number, the number, and whether that stayed bare digits.
#[inline]
pub(super) fn read_callee(subscriber: &Subscriber, peer: &Peer) -> Option<(Option<Code>, Number, bool)> {
    let dialled = subscriber.dialled()?;
    let (prefixed_rn, digits) = split_porting_prefix(&dialled, peer);
    read_number(dialled.has_plus, digits, subscriber, peer)
        .map(|(number, is_bare)| (prefixed_rn, number, is_bare))
}

#[inline]
pub(super) fn read_marks<'a>(
    subscriber: &Subscriber<'a>,
    prefixed_rn: Option<Code>,
    marks: &mut Portability<'a>,
) {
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
