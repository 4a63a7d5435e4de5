//! Step 8 of the decision: writes it as a URI in the next hop's dialect.

use super::template::{Piece, Slot, bit};
use super::{Call, Callee, Decision, Dialect, Dip, NumberForm, Peer, Target, Transport, UriScheme};
use crate::number::{Code, DialPlan};
use crate::sip::{Out, Param, Scheme, Subscriber, Uri};

impl Call<'_> {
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

impl Dialect {
    /// Writes the URI for `target`, or for the request's own host if there is none.
    /// Returns whether it names the very same party at the same place as `request`.
    #[inline]
    pub fn write_uri(
        &self,
        out: &mut Out,
        request: &Uri,
        decision: &Decision,
        target: Option<&Target>,
        plan: Option<&'static DialPlan>,
    ) -> bool {
        // A short code goes on as dialled, unless a row that names it has given it a code.
        let callee = decision
            .callee
            .as_ref()
            .filter(|callee| !callee.is_short_code() || callee.has_row_code(decision.dip));
        let host_port = target.map_or(request.host_port, |target| target.host_port.as_bytes());
        let is_urn = request.scheme == Scheme::Emergency;
        let is_tel = host_port.is_empty() || self.scheme == Some(UriScheme::Tel) && callee.is_some();
        let is_secure =
            request.scheme == Scheme::Sips && target.is_none_or(|target| target.transport == Transport::Tls);
        out.put(match (is_tel, is_secure) {
            (true, _) if is_urn => "urn:service:",
            (true, _) => "tel:",
            (false, true) => "sips:",
            (false, false) => "sip:",
        });

        let user_starts = out.position();
        let received = Subscriber::new(request.user);
        match callee {
            Some(callee) => Spelling { dialect: self, callee, plan, as_dialled: received.number }.write_user(
                out,
                &received,
                decision.read_as,
            ),
            None if decision.is_trusted && decision.dip != Some(Dip::Unmarked) => drop(out.put(request.user)),
            None => drop(
                received
                    .other_params()
                    .fold(out.put(received.number), |out, param| out.put(";").put(param.text)),
            ),
        }
        let written = &out.written()[user_starts..];
        // Nearly every request has no parameters, and nearly every answer is longer for having some.
        let has_gained_params = received.params.0.is_empty()
            && written.len() > request.user.len()
            && written[request.user.len()] == b';';
        let is_same_party = !has_gained_params && received.same_as(&Subscriber::new(written));
        if is_tel {
            return is_same_party && request.host_port.is_empty();
        }

        out.put(if out.position() > user_starts { "@" } else { "" }).put(host_port);
        match target {
            Some(target) if target.transport == Transport::Udp || is_secure => {}
            Some(target) => drop(out.put(";transport=").put(target.transport.name())),
            None => drop(request.params.named("transport").map(|transport| out.put(";").put(transport.text))),
        }
        if callee.is_some() || received.dialled().is_some() {
            out.put(";user=phone");
        }
        is_same_party && host_port.eq_ignore_ascii_case(request.host_port)
    }
}

/// One callee in one dialect.
struct Spelling<'a> {
    dialect: &'a Dialect,
    callee: &'a Callee<'a>,
    plan: Option<&'static DialPlan>,
    as_dialled: &'a [u8],
}

impl Spelling<'_> {
    #[inline]
    fn write_user(&self, out: &mut Out, received: &Subscriber, read_as: Option<&Dialect>) {
        let marks = &self.callee.marks;
        let template = if marks.rn.is_some() { &self.dialect.ported } else { &self.dialect.not_ported };
        // If the RN cannot be told, neither is the dip, so that the next network makes its own.
        let tells_dip = marks.npdi && (marks.rn.is_none() || template.has_rn);
        let filled = self.filled_slots();
        let mut ours = template
            .params
            .iter()
            .filter(|param| param.slots & !filled == 0 && (tells_dip || !param.claims_dip))
            .peekable();
        self.write_pieces(out, &template.head);

        if self.dialect.keep_params && !received.params.0.is_empty() {
            // RFC 3966 section 3: these come first, and the rest go in alphabetical order.
            let leads = |param: &Param| param.is("isub") || param.is("ext") || param.is("phone-context");
            let keeps_context = self.callee.is_short_code()
                || self.callee.is_bare && self.dialect.number_form != Some(NumberForm::Global);
            let theirs = received.other_params().filter(|param| {
                (keeps_context || !param.is("phone-context"))
                    && !template.params.iter().any(|own| param.is(&own.name))
                    && read_as.is_none_or(|theirs| !theirs.has_param(param))
            });
            for param in theirs.clone().filter(leads) {
                out.put(";").put(param.text);
            }
            for param in theirs.filter(|param| !leads(param)) {
                let comes_first = |name: &str| name.bytes().lt(param.name.iter().map(u8::to_ascii_lowercase));
                while let Some(own) = ours.next_if(|own| comes_first(&own.name)) {
                    self.write_pieces(out, &own.pieces);
                }
                out.put(";").put(param.text);
            }
        }
        for own in ours {
            self.write_pieces(out, &own.pieces);
        }
    }

    #[inline]
    fn filled_slots(&self) -> u8 {
        let marks = &self.callee.marks;
        let needs_context = |code: &Option<Code>, given: &[u8]| {
            code.as_ref().is_some_and(|code| {
                !code.is_global() && (!given.is_empty() || self.callee.number.country_code().is_some())
            })
        };
        [
            (Slot::Number, true),
            (Slot::Rn, marks.rn.is_some()),
            (Slot::RnContext, needs_context(&marks.rn, marks.rn_context)),
            (Slot::Cic, marks.cic.is_some()),
            (Slot::CicContext, needs_context(&marks.cic, marks.cic_context)),
            (Slot::Carrier, !self.callee.carrier().is_empty()),
            (Slot::RateCode, !self.callee.rate_code().is_empty()),
        ]
        .into_iter()
        .fold(0, |filled, (slot, is_filled)| if is_filled { filled | bit(slot) } else { filled })
    }

    #[inline(always)]
    fn write_pieces(&self, out: &mut Out, pieces: &[Piece]) {
        let Callee { number, marks, is_bare, .. } = self.callee;
        for piece in pieces {
            match piece {
                Piece::Text(text) => drop(out.put(text)),
                Piece::Slot(Slot::Number) if self.callee.is_short_code() => drop(out.put(self.as_dialled)),
                Piece::Slot(Slot::Number) => {
                    let as_it_came = if *is_bare { NumberForm::International } else { NumberForm::Global };
                    self.write_digits(out, number.digits(), self.dialect.number_form.unwrap_or(as_it_came));
                }
                Piece::Slot(Slot::Rn) => match marks.rn.as_ref().map_or(&[][..], Code::as_bytes) {
                    [b'+', digits @ ..] => self.write_digits(out, digits, self.dialect.rn_form),
                    local => drop(out.put(local)),
                },
                Piece::Slot(Slot::Cic) => drop(out.put(marks.cic.as_ref().map_or(&[][..], Code::as_bytes))),
                Piece::Slot(Slot::RnContext) => self.write_context(out, marks.rn_context),
                Piece::Slot(Slot::CicContext) => self.write_context(out, marks.cic_context),
                Piece::Slot(Slot::Carrier) => write_escaped(out, self.callee.carrier()),
                Piece::Slot(Slot::RateCode) => write_escaped(out, self.callee.rate_code()),
            }
        }
    }

    #[inline(always)]
    fn write_digits(&self, out: &mut Out, international: &[u8], form: NumberForm) {
        let (prefix, digits) = form.spell(international, || {
            self.plan.or_else(|| DialPlan::for_code(self.callee.number.country_code()?))
        });
        out.put(prefix).put(digits);
    }

    /// The context that came with a local code, or else the called number's country.
    fn write_context(&self, out: &mut Out, given: &[u8]) {
        match self.callee.number.country_code() {
            Some(country) if given.is_empty() => out.put("+").put(country),
            _ => out.put(given),
        };
    }
}

/// Free text from a row stays text inside a URI.
fn write_escaped(out: &mut Out, text: &[u8]) {
    const HEX: &[u8; 16] = b"0123456789ABCDEF";
    for &byte in text {
        if byte.is_ascii_alphanumeric() || b"-_.+".contains(&byte) {
            out.put([byte]);
        } else {
            out.put([b'%', HEX[usize::from(byte >> 4)], HEX[usize::from(byte & 15)]]);
        }
    }
}
