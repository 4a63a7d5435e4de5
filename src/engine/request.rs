//! A received request that can be answered, and the stateless answer to it (RFC 3261 8.2.7).

use siphasher::sip::SipHasher13;

use super::{Counter, Outbox, Packet};
use crate::route::Peer;
use crate::sip::{self, Address, Fault, Message, Origin, Out, Status, Via};

/// The key of the hashes that others must not be able to predict.
#[derive(Clone, Copy)]
pub struct Secret(pub [u8; 16]);

impl Secret {
    #[inline]
    fn tag_for(&self, request: &Message) -> u64 {
        SipHasher13::new_with_key(&self.0).hash(request.call_id).wrapping_add(request.cseq_number.into())
    }
}

impl std::fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("Secret")
    }
}

/// A request whose sender can be answered.
pub struct Request<'a> {
    pub message: &'a Message<'a>,
    packet: &'a Packet<'a>,
    origin: Origin<'a>,
    /// `None` if To has a tag already.
    to_tag: Option<u64>,
    pub fault: Option<Fault>,
}

impl<'a> Request<'a> {
    /// `via` is the message's top Via.
    #[inline(always)]
    pub fn new(
        message: &'a Message<'a>,
        via: &'a Via<'a>,
        packet: &'a Packet<'a>,
        peer: &Peer,
        secret: &Secret,
    ) -> Self {
        let to = Address::parse(message.to);
        let fault = match message.fault {
            None if !via.sound => Some(Fault::Via),
            None if to.is_none() || Address::parse(message.from).is_none() => Some(Fault::Address),
            fault => fault,
        };
        // From what a repeat and its ACK both carry, so that each gets the same tag.
        let to_tag = to.is_some_and(|to| to.tag().is_none()).then(|| secret.tag_for(message));
        let origin = Origin { via, source: packet.source, rport: via.has_rport || peer.force_rport };
        Self { message, packet, origin, to_tag, fault }
    }

    /// Answers with no further headers, and returns `outcome` if that could be done.
    pub fn answer(&self, outbox: &mut Outbox, status: Status, outcome: Counter) -> Counter {
        self.answer_with(outbox, |out| {
            self.begin_answer(out, status);
            outcome
        })
    }

    /// `write` calls [`Self::begin_answer`], adds any headers, and returns the outcome.
    #[inline]
    pub fn answer_with(&self, outbox: &mut Outbox, write: impl FnOnce(&mut Out) -> Counter) -> Counter {
        let mut outcome = Counter::AnswerTooLarge;
        let fits = outbox.push(self.origin.reply_to(), self.packet.local, self.packet.arrived_ns, |out| {
            outcome = write(out);
            sip::end_response(out);
        });
        if fits { outcome } else { Counter::AnswerTooLarge }
    }

    #[inline]
    pub fn begin_answer(&self, out: &mut Out, status: Status) {
        sip::begin_response(out, status, self.message, &self.origin, self.to_tag);
    }
}
