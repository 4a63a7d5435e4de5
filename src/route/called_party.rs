//! Step 3 of the decision: reads a user part from a peer, for its number and for the marks of an earlier dip.

use super::{Dialect, NumberForm, Peer, Slots};
use crate::number::{Code, DialPlan, Number};
use crate::sip::{Address, Dialled, Params, Portability, Subscriber, Uri, leading_digits, unescaped};

/// With no dial plan to tell, bare digits this few are a short code, since they are too few for an international number.
const LONGEST_PLANLESS_SHORT_CODE: usize = 6;

#[derive(Clone, Copy, Debug)]
pub(super) struct CalledNumber {
    pub number: Number,
    /// It stayed bare digits, for want of a dial plan.
    pub is_bare: bool,
    pub is_short_code: bool,
}

/// The marks of a user part, which are read only if they are to be trusted.
pub(super) struct UnreadMarks<'a> {
    subscriber: Subscriber<'a>,
    peer: &'a Peer,
    number: Number,
    /// An RN that stood in front of the number, or in its place.
    prefixed_rn: Option<Code>,
    to: &'a [u8],
}

impl Peer {
    /// The number in a URI from this peer.
    pub fn number_in(&self, uri: &[u8]) -> Option<Number> {
        // The usual form needs no reading of the host.
        if let Some(user) = uri.strip_prefix(b"sip:+")
            && let digits = leading_digits(user)
            && user.get(digits.len()) == Some(&b'@')
            && let Some(number) = Number::from_digits(digits)
        {
            return Some(number);
        }
        let subscriber = Subscriber::new(Uri::parse(uri).ok()?.user);
        let global = subscriber.number.strip_prefix(b"+").and_then(Number::from_digits);
        global.or_else(|| Some(read_number(&subscriber.dialled()?, &subscriber, self)?.number))
    }

    /// `user` by the templates of the dialect that this peer is read in, if it has one and they fit.
    #[inline]
    fn slots_in<'a>(&self, user: &Subscriber<'a>, to: &'a [u8]) -> Option<(&Dialect, Slots<'a>)> {
        let dialect = self.reads.as_deref()?;
        let has_our_shape = |text: &[u8]| self.rn_prefixes.iter().any(|prefix| prefix.is_shape_of(text));
        let is_number = |text: &[u8]| {
            Subscriber::new(text).dialled().is_some_and(|number| number.digits.iter().all(u8::is_ascii_digit))
        };
        let is_rn = |text: &[u8], is_delimited| is_delimited || has_our_shape(text);
        let ported = dialect.ported.read(user, is_number, is_rn).filter(|slots| !slots.rn.is_empty());
        let ported = ported.and_then(|slots| match slots.number {
            // Where the RN is the whole user part, only the To header still has the number.
            [] if has_our_shape(slots.rn) => Some(Slots {
                number: Subscriber::new(Uri::parse(Address::parse(to)?.uri).ok()?.user).number,
                ..slots
            }),
            number => (number.len() >= super::rn_prefix::SHORTEST_NUMBER).then_some(slots),
        });
        Some((dialect, ported.or_else(|| dialect.not_ported.read(user, is_number, is_rn))?))
    }
}

/// `to` is the value of the request's To header.
#[inline(always)]
pub(super) fn read_called_party<'a>(
    user: &'a [u8],
    to: &'a [u8],
    peer: &'a Peer,
) -> Option<(CalledNumber, UnreadMarks<'a>)> {
    let is_usual = peer.reads.is_none() && peer.rn_prefixes.is_empty();
    let (called, subscriber, prefixed_rn) = match user.strip_prefix(b"+").and_then(Number::from_digits) {
        // Nothing but a global number, which needs no further reading.
        Some(number) if is_usual => {
            let called = CalledNumber { number, is_bare: false, is_short_code: false };
            (called, Subscriber { number: user, params: Params(&[]) }, None)
        }
        _ => {
            let subscriber = Subscriber::new(user);
            let (called, prefixed_rn) = if is_usual {
                (read_number(&subscriber.dialled()?, &subscriber, peer)?, None)
            } else {
                read_unusual_form(&subscriber, to, peer)?
            };
            (called, subscriber, prefixed_rn)
        }
    };
    Some((called, UnreadMarks { subscriber, peer, number: called.number, prefixed_rn, to }))
}

#[inline(never)]
fn read_unusual_form(
    subscriber: &Subscriber,
    to: &[u8],
    peer: &Peer,
) -> Option<(CalledNumber, Option<Code>)> {
    let slots = peer.slots_in(subscriber, to);
    let mut dialled =
        Subscriber::new(slots.map_or(subscriber.number, |(_, slots)| slots.number)).dialled()?;
    let is_international =
        slots.is_some_and(|(dialect, _)| dialect.number_form == Some(NumberForm::International));
    let read = |dialled: &Dialled| {
        let has_plus =
            dialled.has_plus || is_international && dialled.digits.len() > LONGEST_PLANLESS_SHORT_CODE;
        read_number(&Dialled { has_plus, digits: dialled.digits.clone() }, subscriber, peer)
    };
    let mut prefixed_rn = None;
    if slots.is_none_or(|(_, slots)| slots.rn.is_empty()) {
        let as_number = read(&dialled).map(|called| called.number);
        if let Some((rn, rest)) = peer.rn_prefixes.iter().find_map(|prefix| prefix.split(&dialled, as_number))
        {
            (prefixed_rn, dialled) = (Some(rn), rest);
        }
    }
    Some((read(&dialled)?, prefixed_rn))
}

#[inline]
fn read_number(
    Dialled { has_plus, digits }: &Dialled,
    subscriber: &Subscriber,
    peer: &Peer,
) -> Option<CalledNumber> {
    if *has_plus {
        return Some(CalledNumber {
            number: Number::from_digits(digits)?,
            is_bare: false,
            is_short_code: false,
        });
    }
    let plan = match subscriber.phone_context() {
        // A longer context names a scope that we have no plan for, and is no prefix to glue on (RFC 3966 5.1.5).
        Some(context) => Some(DialPlan::for_code(&context.digits)?),
        None => peer.plan,
    };
    Some(match plan {
        Some(plan) if plan.is_short_code(digits) => {
            let number = plan.number(digits).or_else(|| Number::join(plan.code.as_bytes(), digits))?;
            CalledNumber { number, is_bare: false, is_short_code: true }
        }
        Some(plan) => CalledNumber { number: plan.number(digits)?, is_bare: false, is_short_code: false },
        None => {
            let is_short_code = digits.len() <= LONGEST_PLANLESS_SHORT_CODE;
            CalledNumber { number: Number::from_digits(digits)?, is_bare: true, is_short_code }
        }
    })
}

impl<'a> UnreadMarks<'a> {
    #[inline]
    pub fn read_into(self, marks: &mut Portability<'a>) {
        if !self.subscriber.params.0.is_empty() {
            self.subscriber.read_portability(marks);
        }
        if self.prefixed_rn.is_some() {
            (marks.npdi, marks.rn, marks.rn_context) = (true, self.prefixed_rn, &[]);
        } else if let Some((dialect, slots)) = self.peer.slots_in(&self.subscriber, self.to) {
            let code = |text| Code::parse(unescaped(text)).ok();
            if let Some(cic) = code(slots.cic) {
                (marks.cic, marks.cic_context) = (Some(cic), slots.cic_context);
            }
            if let Some(rn) = code(slots.rn) {
                // An RN that is the number itself is how some say "not ported".
                let rn = (slots.rn != slots.number)
                    .then(|| dialect.rn_as_meant(rn, &slots, &self.number, self.peer.plan));
                (marks.npdi, marks.rn, marks.rn_context) = (true, rn, slots.rn_context);
            }
        }
    }
}
