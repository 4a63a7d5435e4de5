//! A received request that can be answered, and the stateless answer to it (RFC 3261 8.2.7).

use super::{Addresses, Counter, Envelope, Now, Outbox, Packet, Secret};
use crate::route::{Call, Flow, Peer, Routing};
use crate::sip::{self, Address, Fault, Feedback, Message, Origin, Out, Status, Uri, UriError, Via};

/// A request whose sender can be answered.
pub struct Request<'a> {
    pub message: &'a Message<'a>,
    pub packet: &'a Packet<'a>,
    pub origin: Origin<'a>,
    pub received_to_tag: Option<&'a [u8]>,
    pub fault: Option<Fault>,
    /// The proxy sets these two.
    pub call_hash: u32,
    pub feedback: Feedback,
    /// `None` if To cannot take a tag of ours.
    secret: Option<&'a Secret>,
}

impl<'a> Request<'a> {
    /// `via` is the message's top Via.
    #[inline(always)]
    pub fn new(
        message: &'a Message<'a>,
        via: &'a Via<'a>,
        packet: &'a Packet<'a>,
        peer: &Peer,
        secret: &'a Secret,
    ) -> Self {
        let to = Address::parse(message.to);
        let fault = match message.fault {
            None if !via.sound => Some(Fault::Via),
            None if to.is_none() || Address::parse(message.from).is_none() => Some(Fault::Address),
            fault => fault,
        };
        let received_to_tag = to.and_then(|to| to.tag());
        let secret = Some(secret).filter(|_| to.is_some() && received_to_tag.is_none());
        let origin = Origin { via, source: packet.source, rport: via.has_rport || peer.force_rport };
        Self {
            message,
            packet,
            origin,
            received_to_tag,
            fault,
            call_hash: 0,
            feedback: Feedback::Keep,
            secret,
        }
    }

    /// The Request-URI of a well-formed request. Any other is answered, and the error is its outcome.
    #[inline(always)]
    pub fn accept<'u>(
        &self,
        uri: &'u Result<Uri<'a>, UriError>,
        outbox: &mut Outbox,
    ) -> Result<&'u Uri<'a>, Counter> {
        let (status, outcome) = match (self.fault, uri) {
            (None, Ok(uri)) => return Ok(uri),
            (Some(fault), _) => (fault.into(), Counter::BadRequest),
            (_, Err(UriError::Malformed)) => (Fault::RequestUri.into(), Counter::BadRequest),
            (_, Err(UriError::UnsupportedScheme)) => (Status::UNSUPPORTED_SCHEME, Counter::UnsupportedScheme),
        };
        Err(self.answer(outbox, status, outcome))
    }

    /// What the routing decision is asked about.
    #[inline(always)]
    pub fn call(&self, peer: &'a Peer, uri: &'a Uri<'a>, now: Now) -> Call<'a> {
        Call::of(self.message, peer, uri, now.seconds())
    }

    pub fn obeys_overload_control(&self) -> bool {
        matches!(self.feedback, Feedback::Shed { .. })
    }

    /// The way back to the sender.
    pub fn flow(&self, addresses: &Addresses) -> Flow {
        let Envelope { destination: remote, listening_port, local, .. } = self.envelope();
        Flow {
            transport: local.transport,
            remote,
            listening_port,
            local: addresses.known_as(local).unwrap_or(remote),
        }
    }

    #[inline(always)]
    fn envelope(&self) -> Envelope {
        let (envelope, transport) = (Envelope::reply_to(self.packet), self.packet.local.transport);
        let destination = if transport.is_stream() { self.packet.source } else { self.origin.reply_to() };
        let listening_port = self.origin.via.port.unwrap_or(transport.default_port());
        Envelope { destination, listening_port, call_hash: self.call_hash, ..envelope }
    }

    /// Answers with no further headers, and returns `outcome` if that could be done.
    pub fn answer(&self, outbox: &mut Outbox, status: Status, outcome: Counter) -> Counter {
        self.answer_with(outbox, |out| {
            self.begin_answer(out, status);
            outcome
        })
    }

    /// Answers a call that gets no routing decision, and records it.
    pub fn refuse(
        &self,
        routing: &Routing,
        call: &Call,
        (status, outcome): (Status, Counter),
        now: Now,
        outbox: &mut Outbox,
    ) -> Counter {
        let outcome = self.answer(outbox, status, outcome);
        if self.is_recorded(routing) {
            let record = outbox.records.begin(now, self.packet.source);
            record.describe(routing, Some(self.message), call, None).end(Some(status.code), outcome);
        }
        outcome
    }

    /// A request inside a dialog is no call of its own.
    #[inline(always)]
    pub fn is_recorded(&self, routing: &Routing) -> bool {
        routing.policy.records_calls && self.received_to_tag.is_none()
    }

    /// `write` calls [`Self::begin_answer`], adds any headers, and returns the outcome.
    #[inline(always)]
    pub fn answer_with(&self, outbox: &mut Outbox, write: impl FnOnce(&mut Out) -> Counter) -> Counter {
        let mut outcome = Counter::AnswerTooLarge;
        let sent = outbox.push(self.envelope(), |out| {
            outcome = write(out);
            sip::end_response(out);
        });
        if sent.is_some() { outcome } else { Counter::AnswerTooLarge }
    }

    #[inline(always)]
    pub fn begin_answer(&self, out: &mut Out, status: Status) {
        let to_tag = self.secret.filter(|_| status.code > 100).map(|secret| secret.tag_for(self.message));
        sip::begin_response(out, status, self.message, &self.origin, to_tag, self.feedback);
    }
}
