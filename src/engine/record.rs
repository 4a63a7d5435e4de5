//! Call records as a worker notes them: tagged bytes, which cost little more than a copy. Another thread
//! reads them back with [`fields`], and makes text of them.

use std::net::{IpAddr, SocketAddr};

use super::{Counter, Now};
use crate::number::Number;
use crate::route::{Call, Decision, Peer, Routing};
use crate::sip::{Message, Out, StartLine, Subscriber};

/// Longer text is cut.
const MAX_VALUE_BYTES: usize = u8::MAX as usize;

#[derive(Clone, Copy, Debug)]
enum Kind {
    Time,
    Text,
    Number,
    Integer,
    Address,
    Counter,
    Item,
    Flag,
    /// The name of the field that follows.
    Name,
}

macro_rules! fields {
    ($($field:ident = $name:literal as $kind:ident,)*) => {
        #[derive(Clone, Copy)]
        enum Field {
            $($field,)*
        }

        const FIELDS: &[(&str, Kind)] = &[$(($name, Kind::$kind),)*];
    };
}

fields! {
    Time = "time" as Time,
    Source = "source" as Address,
    Peer = "peer" as Text,
    Method = "method" as Text,
    CallId = "call_id" as Text,
    Caller = "caller" as Number,
    UnreadableCaller = "unreadable_caller" as Text,
    Dialled = "dialled" as Number,
    DialledAsSent = "dialled" as Text,
    Marks = "marks" as Text,
    Target = "target" as Number,
    Rn = "rn" as Text,
    Cic = "cic" as Text,
    Carrier = "carrier" as Text,
    RateCode = "rate_code" as Text,
    OwnColumnName = "" as Name,
    OwnColumn = "" as Text,
    Dip = "dip" as Counter,
    CallerCheck = "caller_check" as Counter,
    Rules = "rules" as Item,
    Withheld = "withheld" as Flag,
    Released = "released" as Flag,
    FollowedRoute = "followed_route" as Flag,
    Via = "via" as Item,
    Generation = "generation" as Integer,
    NextHop = "next_hop" as Text,
    NextHopAddress = "next_hop_address" as Address,
    Status = "status" as Integer,
    Outcome = "outcome" as Counter,
}

/// A record starts with its time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Value<'a> {
    /// Nanoseconds since 1970.
    Time(u64),
    /// From a packet or a table, so it may be any bytes.
    Text(&'a [u8]),
    /// The digits of an international number.
    Number(&'a [u8]),
    Integer(u64),
    Address(SocketAddr),
    /// One text of an array, whose others come next to it.
    Item(&'a [u8]),
    True,
}

/// The name and value of each field of the records in `bytes`.
pub fn fields(mut bytes: &[u8]) -> impl Iterator<Item = (&str, Value<'_>)> {
    let mut next_field = move || {
        let (&[field, length], rest) = bytes.split_first_chunk()?;
        let value;
        (value, bytes) = rest.split_at_checked(length.into())?;
        Some((*FIELDS.get(usize::from(field))?, value))
    };
    std::iter::from_fn(move || {
        let ((name, kind), value) = next_field()?;
        let value = match kind {
            Kind::Name => return Some((std::str::from_utf8(value).ok()?, Value::Text(next_field()?.1))),
            Kind::Item => Value::Item(value),
            Kind::Flag => Value::True,
            Kind::Time => Value::Time(u64::from_le_bytes(*value.first_chunk()?)),
            Kind::Integer => Value::Integer(u64::from_le_bytes(*value.first_chunk()?)),
            Kind::Text => Value::Text(value),
            Kind::Number => Value::Number(value),
            Kind::Counter => Value::Text(Counter::ALL.get(usize::from(*value.first()?))?.2.as_bytes()),
            Kind::Address => {
                let (port, ip) = value.split_first_chunk()?;
                let ip =
                    <[u8; 16]>::try_from(ip).map(IpAddr::from).or(<[u8; 4]>::try_from(ip).map(IpAddr::from));
                Value::Address(SocketAddr::new(ip.ok()?, u16::from_le_bytes(*port)))
            }
        };
        Some((name, value))
    })
}

/// The records of one batch.
#[derive(Debug, Default)]
pub struct Records {
    pub bytes: Vec<u8>,
    pub count: u64,
}

impl Records {
    /// The caller goes on to describe the call, and then ends it.
    pub(super) fn begin(&mut self, now: Now, source: SocketAddr) -> Record<'_> {
        // Once, with room for a batch of ordinary records.
        if self.bytes.capacity() == 0 {
            self.bytes.reserve(64 << 10);
        }
        self.count += 1;
        let mut record = Record(&mut self.bytes);
        record.put(Field::Time, &now.unix_ns.to_le_bytes());
        record.put_address(Field::Source, source);
        record
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.count = 0;
    }
}

/// Adds fields to a record, or to a part of one that is kept until its call has ended.
pub(super) struct Record<'a>(pub &'a mut Vec<u8>);

impl Record<'_> {
    /// With no `request` it is an ENUM query. With no `decision`, the call was refused before one.
    #[inline(never)]
    pub fn describe(
        mut self,
        routing: &Routing,
        request: Option<&Message>,
        call: &Call,
        decision: Option<&Decision>,
    ) -> Self {
        self.put(Field::Peer, call.peer.name.as_bytes());
        match request.map(|request| (request.start, request.call_id)) {
            Some((StartLine::Request { method_name, .. }, call_id)) => {
                self.put(Field::Method, method_name);
                self.put(Field::CallId, call_id);
                match call.caller() {
                    Some(caller) => self.put_number(Field::Caller, Some(&caller)),
                    None => self.put(Field::UnreadableCaller, call.unreadable_caller().unwrap_or_default()),
                }
            }
            _ => self.put(Field::Method, b"ENUM"),
        }
        let callee = decision.and_then(|decision| decision.callee.as_ref());
        let is_international =
            || !routing.policy.network.is_emergency(call.uri) && !call.is_to_a_short_code();
        let dialled = match callee {
            Some(callee) => Some(callee.dialled).filter(|_| !callee.was_short_code),
            None => call.callee().filter(|_| is_international()).map(|(number, _)| number),
        };
        match dialled {
            Some(dialled) => self.put_number(Field::Dialled, Some(&dialled)),
            None => self.put(Field::DialledAsSent, Subscriber::new(call.uri.user).number),
        }
        self.put_received_marks(call);
        if let Some(callee) = callee {
            self.put_number(Field::Target, Some(&callee.number).filter(|number| **number != callee.dialled));
            callee.marks.rn.iter().for_each(|rn| self.put(Field::Rn, rn.as_bytes()));
            callee.marks.cic.iter().for_each(|cic| self.put(Field::Cic, cic.as_bytes()));
            self.put(Field::Carrier, callee.carrier());
            self.put(Field::RateCode, callee.rate_code());
            for (name, value) in callee.own_columns().filter(|(_, value)| !value.is_empty()) {
                self.put(Field::OwnColumnName, name);
                self.put(Field::OwnColumn, value);
            }
        }
        if let Some(decision) = decision {
            decision.dip.into_iter().for_each(|dip| self.put_counter(Field::Dip, dip.into()));
            decision
                .caller
                .into_iter()
                .for_each(|verdict| self.put_counter(Field::CallerCheck, verdict.into()));
            let matched = decision.matched_rules(&routing.policy.rules);
            matched.for_each(|rule| self.put(Field::Rules, rule.name.as_bytes()));
            self.put_flag(Field::Withheld, decision.withholds_caller());
            self.put_flag(Field::Released, call.purpose.effects().was_released);
            if request.is_some() {
                let peers = decision.via().iter().filter_map(|&id| routing.policy.peers.get(id));
                peers.for_each(|peer| self.put(Field::Via, peer.name.as_bytes()));
            }
        }
        if let Some(numbering) = &routing.numbering {
            self.put(Field::Generation, &numbering.generation.to_le_bytes());
        }
        self
    }

    /// The call goes where its own Route header leads.
    pub fn follows_route(mut self) {
        self.put_flag(Field::FollowedRoute, true);
    }

    /// Those of an earlier dip, as RFC 4694 spells them, whether or not they are trusted.
    fn put_received_marks(&mut self, call: &Call) {
        let is_plain =
            call.peer.reads.is_none() && call.peer.rn_prefixes.is_empty() && !call.uri.user.contains(&b';');
        let Some((_, marks)) = (!is_plain).then(|| call.callee()).flatten() else { return };
        let mut buffer = [0; MAX_VALUE_BYTES];
        let mut out = Out::new(&mut buffer);
        out.put(if marks.npdi { ";npdi" } else { "" });
        for (name, code, context) in
            [(";rn", &marks.rn, marks.rn_context), (";cic", &marks.cic, marks.cic_context)]
        {
            let Some(code) = code else { continue };
            out.put(name).put("=").put(code.as_bytes());
            if !context.is_empty() {
                out.put(name).put("-context=").put(context);
            }
        }
        self.put(Field::Marks, out.written().get(1..).unwrap_or_default());
    }

    /// Adds what [`Self::describe`] wrote earlier.
    pub fn described_by(self, description: &[u8]) -> Self {
        self.0.extend_from_slice(description);
        self
    }

    pub fn next_hop(mut self, peer: Option<&Peer>, address: Option<SocketAddr>) -> Self {
        peer.into_iter().for_each(|peer| self.put(Field::NextHop, peer.name.as_bytes()));
        address.into_iter().for_each(|address| self.put_address(Field::NextHopAddress, address));
        self
    }

    pub fn end(mut self, status: Option<u16>, outcome: Counter) {
        status.into_iter().for_each(|status| self.put(Field::Status, &u64::from(status).to_le_bytes()));
        self.put_counter(Field::Outcome, outcome);
    }

    /// An empty value is left out.
    #[inline]
    fn put(&mut self, field: Field, value: &[u8]) {
        let value = &value[..value.len().min(MAX_VALUE_BYTES)];
        if !value.is_empty() {
            self.0.extend_from_slice(&[field as u8, value.len() as u8]);
            self.0.extend_from_slice(value);
        }
    }

    fn put_number(&mut self, field: Field, number: Option<&Number>) {
        self.put(field, number.map_or(&[], Number::digits));
    }

    fn put_flag(&mut self, field: Field, holds: bool) {
        self.put(field, &[1][..usize::from(holds)]);
    }

    fn put_counter(&mut self, field: Field, counter: Counter) {
        self.put(field, &[counter as u8]);
    }

    fn put_address(&mut self, field: Field, address: SocketAddr) {
        let mut bytes = [0; 18];
        bytes[..2].copy_from_slice(&address.port().to_le_bytes());
        match address.ip() {
            IpAddr::V4(ip) => bytes[2..6].copy_from_slice(&ip.octets()),
            IpAddr::V6(ip) => bytes[2..].copy_from_slice(&ip.octets()),
        }
        self.put(field, &bytes[..if address.is_ipv4() { 6 } else { 18 }]);
    }
}
