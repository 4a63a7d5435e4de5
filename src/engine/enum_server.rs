//! ENUM queries (RFC 6116, RFC 4769): the decision that a call to the number would get, as NAPTR records.

use super::context::decide;
use super::{Caches, Counter, Counters, Envelope, Now, Outbox, Packet, Waiter};
use crate::dns::{Code, MAX_UDP_BYTES, Naptr, Place, Query, Question, Response, Soa, Unreadable, kind};
use crate::number::Number;
use crate::route::{
    Call, Decision, Dip, Enumservice, Numbering, Peer, Purpose, Refusal, Remote, Routing, Target, Zone,
};
use crate::sip::{Out, Uri};
use crate::snapshot;

/// A route can have far more addresses than a client would try.
const MAX_RECORDS: u16 = 32;
/// Room for that many of the longest.
const MAX_STREAM_BYTES: usize = 12 << 10;
const FIRST_PREFERENCE: u16 = 10;

/// One query from a peer.
pub(super) struct Exchange<'a> {
    pub routing: &'a Routing,
    pub caches: &'a Caches,
    pub counters: &'a Counters,
    pub peer: &'a Peer,
    pub packet: &'a Packet<'a>,
    pub now: Now,
}

type Finding = (Code, Counter);

const NO_DATA: Finding = (Code::NoError, Counter::EnumNoData);
const NO_SUCH_NAME: Finding = (Code::NoSuchName, Counter::EnumNoSuchName);
const ANSWERED: Finding = (Code::NoError, Counter::EnumAnswered);

impl Exchange<'_> {
    /// `None` if it waits for a remote dip.
    #[inline(never)]
    pub fn answer(&self, remote: Remote, outbox: &mut Outbox) -> Option<Counter> {
        let query = match Query::read(self.packet.bytes) {
            Ok(query) => query,
            Err(Unreadable::TooShort) => return Some(Counter::NotDns),
            Err(Unreadable::Response) => return Some(Counter::StrayResponse),
        };
        let zone = &self.routing.policy.zone;
        let (question, place, numbering) = match self.screen(&query, zone) {
            Ok(accepted) => accepted,
            Err(verdict) => return Some(self.send(&query, outbox, |_| verdict)),
        };
        let soa =
            Soa { zone: &zone.name, primary: &zone.name_servers[0], serial: numbering.generation as u32 };
        let Place::Number(number) = place else {
            return Some(self.send(&query, outbox, |response| {
                write_without_a_number(response, question, place, zone, soa)
            }));
        };

        let mut user = [0; 16];
        let mut user = Out::new(&mut user);
        let uri = Uri::tel(user.put("+").put_short(number.digits()).written());
        let wants_records = matches!(question.kind, kind::NAPTR | kind::ANY);
        // Only a whole number's records are worth a remote dip.
        let is_worth_asking = wants_records
            && (self.routing.policy.remote_dips.all.is_empty()
                || !self.routing.policy.network.rows_in(numbering).is_partial(&number)
                || self.is_listed(number, numbering));
        let call = Call {
            purpose: Purpose::Lookup,
            remote: if is_worth_asking { remote } else { Remote::Failed },
            ..Call::new(self.peer, &uri, self.now.seconds())
        };
        let answered = decide(self.routing, self.caches, self.counters, &call, |call, decision| {
            let outcome = self.send(&query, outbox, |response| {
                self.write_number(response, wants_records, (number, numbering), call, decision, soa)
            });
            if self.routing.policy.records_calls
                && matches!(
                    outcome,
                    Counter::EnumAnswered | Counter::Barred | Counter::RefusedByRoute | Counter::DipFailed
                )
            {
                let record = outbox.records.begin(self.now, self.packet.source);
                record.describe(self.routing, None, call, Some(decision)).end(None, outcome);
            }
            outcome
        });
        answered.map_err(|(dip, number)| outbox.ask(dip, number, Waiter::packet(self.packet))).ok()
    }

    fn is_listed(&self, number: Number, numbering: &Numbering) -> bool {
        let query = snapshot::Query {
            number,
            now: self.now.seconds(),
            tenant: self.peer.tenant.as_bytes(),
            caller: None,
        };
        let (found, _) = self.routing.policy.network.rows_in(numbering).lookup(&query);
        found.best.is_some_and(|row| row.lists_the_number())
    }

    #[inline]
    fn screen<'q>(
        &self,
        query: &Query<'q>,
        zone: &Zone,
    ) -> Result<(Question<'q>, Place, &Numbering), Finding> {
        if !query.header.is_standard_query() {
            return Err((Code::NotImplemented, Counter::EnumRefused));
        }
        let question = query
            .question
            .filter(|_| !query.is_malformed)
            .ok_or((Code::FormatError, Counter::EnumMalformed))?;
        if query.edns.is_some_and(|edns| edns.version > 0) {
            return Err((Code::BadVersion, Counter::EnumRefused));
        }
        let place = zone.name.place_of(question.name);
        if place == Place::Outside
            || !matches!(question.class, kind::INTERNET | kind::ANY)
            || matches!(question.kind, kind::AXFR | kind::IXFR)
        {
            return Err((Code::Refused, Counter::EnumRefused));
        }
        Ok((question, place, self.routing.numbering.as_ref().ok_or((Code::ServerFailure, Counter::NoTable))?))
    }

    #[inline]
    fn write_number(
        &self,
        response: &mut Response,
        wants_records: bool,
        (number, numbering): (Number, &Numbering),
        call: &Call,
        decision: &Decision,
        soa: Soa,
    ) -> Finding {
        let zone = &self.routing.policy.zone;
        let Some(callee) = &decision.callee else { return (Code::ServerFailure, Counter::EnumFailed) };
        let ttl = callee.seconds_to_keep(zone.ttl_seconds, call.now);
        let is_translated = callee.number != callee.dialled;
        // Whether digits are a whole number is partly a guess. A wrong guess may withhold an `npdi`, but never an RN.
        let is_plain_not_ported =
            decision.dip == Some(Dip::NotPorted) && !is_translated && callee.answer.is_none();
        let is_whole = callee.is_listed
            || !(self.routing.policy.network.rows_in(numbering).is_partial(&number)
                || is_plain_not_ported && numbering.has_only_longer_nearby(&number));
        let is_unknown = decision.dip == Some(Dip::NotCovered) && !is_translated && callee.row.is_none();

        let verdict = match decision.route {
            // ENUM has no way to bar a call, so it says nothing.
            Err(Refusal::Barred) => (Code::NoError, Counter::Barred),
            _ if is_unknown && !self.routing.policy.serves_below(&number, numbering) => NO_SUCH_NAME,
            _ if is_unknown || !is_whole || !wants_records => NO_DATA,
            Err(Refusal::ByRoute(_)) => (Code::NoError, Counter::RefusedByRoute),
            Err(Refusal::DipFailed) => return (Code::ServerFailure, Counter::DipFailed),
            _ => self.write_records(response, ttl, call, decision),
        };
        if verdict == ANSWERED {
            self.counters.note(decision);
        } else if verdict.0 != Code::ServerFailure {
            response.add_soa(false, ttl, soa);
        }
        verdict
    }

    #[inline]
    fn write_records(&self, response: &mut Response, ttl: u32, call: &Call, decision: &Decision) -> Finding {
        let policy = &self.routing.policy;
        let (mut is_any_too_long, mut buffer) = (false, [0; 256]);
        let mut add = |service: Enumservice, hop: &Peer, target: Option<&Target>| {
            let (dialect_peer, mut out) = (hop.dialect_peer_for(call.peer), Out::new(&mut buffer));
            dialect_peer.dialect().write_uri(&mut out, call.uri, decision, target, dialect_peer.plan);
            let uri = out.finish().map(|length| &buffer[..length]);
            // A dialect that is always `tel:` has nothing for a SIP service.
            if response.answers() < MAX_RECORDS
                && uri.is_none_or(|uri| uri.starts_with(b"tel:") == target.is_none())
            {
                let preference = FIRST_PREFERENCE + response.answers();
                is_any_too_long |= !uri.is_some_and(|uri| {
                    response.add_naptr(ttl, Naptr { preference, service: service.spelling(), uri })
                });
            }
        };
        for &service in &policy.zone.services {
            match (service, &policy.zone.sip_host, decision.route) {
                (Enumservice::PstnTel, ..) => add(service, call.peer, None),
                (_, Some(host), _) => add(service, call.peer, Some(host)),
                (_, None, Ok(Some(_))) => {
                    self.routing
                        .each_target(decision.via(), |hop, target, _| add(service, hop, Some(target)));
                }
                _ => {}
            }
        }
        match (response.has_records(), is_any_too_long) {
            (true, _) => ANSWERED,
            (false, true) => (Code::ServerFailure, Counter::EnumFailed),
            (false, false) => NO_DATA,
        }
    }

    #[inline]
    fn send(
        &self,
        query: &Query,
        outbox: &mut Outbox,
        write: impl FnOnce(&mut Response) -> Finding,
    ) -> Counter {
        let is_stream = self.packet.local.transport.is_stream();
        let mut outcome = Counter::AnswerTooLarge;
        outbox.push_raw(Envelope::reply_to(self.packet), |buffer| {
            let (length_field, rest) = buffer.split_at_mut(if is_stream { 2 } else { 0 });
            let mut response = Response::new(
                query,
                &mut rest[..if is_stream { MAX_STREAM_BYTES } else { MAX_UDP_BYTES.into() }],
                is_stream,
            );
            let (code, counter) = write(&mut response);
            let (length, is_truncated) = response.finish(code);
            length_field.iter_mut().zip((length as u16).to_be_bytes()).for_each(|(slot, byte)| *slot = byte);
            outcome = if is_truncated { Counter::EnumTruncated } else { counter };
            Some(length_field.len() + length)
        });
        outcome
    }
}

fn write_without_a_number(
    response: &mut Response,
    question: Question,
    place: Place,
    zone: &Zone,
    soa: Soa,
) -> Finding {
    match (place, question.kind) {
        (Place::Apex, kind::NS) => {
            zone.name_servers.iter().for_each(|server| response.add_name_server(zone.ttl_seconds, server))
        }
        (Place::Apex, kind::SOA | kind::ANY) => response.add_soa(true, zone.ttl_seconds, soa),
        _ => {
            response.add_soa(false, zone.ttl_seconds, soa);
            return if place == Place::Apex { NO_DATA } else { NO_SUCH_NAME };
        }
    }
    ANSWERED
}
