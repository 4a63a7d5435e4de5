//! A received request that can be answered, and the stateless answer to it (RFC 3261 8.2.7).

use std::hash::Hasher;

use siphasher::sip::SipHasher13;

use super::{Counter, Outbox, Packet};
use crate::route::Peer;
use crate::sip::{self, Address, Fault, Message, Method, Origin, Out, StartLine, Status, Uri, UriError, Via};

/// The key of the hashes that others must not be able to predict.
#[derive(Clone, Copy)]
pub struct Secret(pub [u8; 16]);

impl std::fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("Secret")
    }
}

/// Why a packet gets no answer at all.
pub struct Unreadable(pub Counter);

pub struct Request<'a> {
    pub message: Message<'a>,
    pub method: Method,
    /// Or the answer that a faulty request gets.
    pub uri: Result<Uri<'a>, (Status, Counter)>,
    packet: &'a Packet<'a>,
    origin: Origin<'a>,
    /// `None` if To has a tag already.
    to_tag: Option<u64>,
}

impl<'a> Request<'a> {
    #[inline]
    pub fn read(packet: &'a Packet<'a>, peer: &Peer, secret: &Secret) -> Result<Self, Unreadable> {
        let Some(message) = Message::parse(packet.bytes) else {
            let is_keep_alive = packet.bytes.iter().all(|&byte| byte == 0 || byte.is_ascii_whitespace());
            return Err(Unreadable(if is_keep_alive { Counter::KeepAlive } else { Counter::NotSip }));
        };
        let StartLine::Request { method, uri, .. } = message.start else {
            return Err(Unreadable(Counter::StrayResponse));
        };
        let via = Via::parse(message.via_row).ok_or(Unreadable(Counter::NoReturnAddress))?;
        let (from, to) = (Address::parse(message.from), Address::parse(message.to));

        let fault = message.fault.or((!via.sound).then_some(Fault::Via));
        let uri =
            match (fault.or((from.is_none() || to.is_none()).then_some(Fault::Address)), Uri::parse(uri)) {
                (Some(fault), _) => Err((fault.into(), Counter::BadRequest)),
                (None, Err(UriError::Malformed)) => Err((Fault::RequestUri.into(), Counter::BadRequest)),
                (None, Err(UriError::UnsupportedScheme)) => {
                    Err((Status::UNSUPPORTED_SCHEME, Counter::UnsupportedScheme))
                }
                (None, Ok(uri)) => Ok(uri),
            };
        // From what a repeat and its ACK both carry, so that each gets the same tag.
        let to_tag = to.is_some_and(|to| to.tag().is_none()).then(|| {
            let mut hasher = SipHasher13::new_with_key(&secret.0);
            hasher.write(message.call_id);
            hasher.write_u32(message.cseq_number);
            hasher.finish()
        });
        let origin = Origin { via, source: packet.source, rport: via.has_rport || peer.force_rport };
        Ok(Self { message, method, uri, packet, origin, to_tag })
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
        sip::begin_response(out, status, &self.message, &self.origin, self.to_tag);
    }
}
