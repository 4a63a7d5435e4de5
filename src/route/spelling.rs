//! Step 8 of the decision: writes it as a URI, and any headers, in the next hop's dialect.

use super::header_rules::Quoting;
use super::template::{Piece, Slot, bit};
use super::{
    Call, Callee, Decision, Dialect, Dip, HeaderTemplate, NumberForm, Peer, Target, Transport, UriScheme,
    UserTemplate,
};
use crate::number::{Code, DialPlan};
use crate::sip::{Out, PORTABILITY_PARAMS, Param, Params, Scheme, Subscriber, Uri};

/// These are about the hop that a request came over, or are ours to write.
const HOP_PARAMS: [&str; 9] =
    ["transport", "maddr", "ttl", "lr", "method", "comp", "sigcomp-id", "ob", "flow"];

impl Call<'_> {
    /// The Request-URI with which the call is proxied to one of a peer's addresses. With none, its host stays.
    pub fn write_request_uri(
        &self,
        out: &mut Out,
        decision: &Decision,
        peer: &Peer,
        target: Option<&Target>,
    ) {
        if self.uri.scheme == Scheme::Emergency {
            out.put("urn:service:").put(self.uri.user);
        } else {
            peer.dialect().write_uri(out, self.uri, decision, target, peer.plan);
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
        let host_port = target.map_or(request.host_port, |target| target.uri_host().as_bytes());
        let is_urn = request.scheme == Scheme::Emergency;
        let is_tel = host_port.is_empty() || self.scheme == Some(UriScheme::Tel) && callee.is_some();
        let is_secure =
            request.scheme == Scheme::Sips && target.is_none_or(|target| target.transport == Transport::Tls);
        match (is_tel, is_secure) {
            (true, _) if is_urn => out.put("urn:service:"),
            (true, _) => out.put("tel:"),
            (false, true) => out.put("sips:"),
            (false, false) => out.put("sip:"),
        };

        let user_starts = out.position();
        let received = Subscriber::new(request.user);
        match callee {
            Some(callee) => Spelling { dialect: self, callee, plan, user: request.user }.write_user(
                out,
                &received,
                decision.read_as,
            ),
            None => write_as_received(out, request.user, decision),
        }
        let written = &out.written()[user_starts..];
        // Nearly every request has no parameters, and nearly every answer is longer for having some.
        let has_gained_params =
            received.params.0.is_empty() && written.get(request.user.len()) == Some(&b';');
        let is_same_party = !has_gained_params && received.same_as(&Subscriber::new(written));
        if is_tel {
            return is_same_party && request.host_port.is_empty();
        }

        if out.position() > user_starts {
            out.put("@");
        }
        out.put_short(host_port);
        if let Some(target) = target.filter(|target| target.transport != Transport::Udp && !is_secure) {
            out.put(";transport=").put(target.transport.name());
        }
        let is_phone = callee.is_some() || received.dialled().is_some();
        match request.params.0 {
            b"" | b";user=phone" if is_phone => drop(out.put(";user=phone")),
            _ => self.write_uri_params(out, request, target.is_none(), is_phone),
        }
        is_same_party && host_port.eq_ignore_ascii_case(request.host_port)
    }

    /// Those after the host, such as RFC 4458's `cause`. Marks of a dip belong before the host, and never pass here.
    #[inline(never)]
    fn write_uri_params(&self, out: &mut Out, request: &Uri, keeps_host: bool, is_phone: bool) {
        if let Some(transport) = request.params.named("transport").filter(|_| keeps_host) {
            out.put(";").put(transport.text);
        }
        if is_phone {
            out.put(";user=phone");
        }
        for param in request.params.filter(|param| self.keep_params && !param.name.is_empty()) {
            let is_ours = param.is_any_of(&HOP_PARAMS)
                || param.is_any_of(&PORTABILITY_PARAMS)
                || self.has_param(&param);
            if !(is_ours || is_phone && param.is("user")) {
                out.put(";").put(param.text);
            }
        }
    }

    /// Writes whole rows for its `headers`.
    pub fn write_headers(
        &self,
        out: &mut Out,
        request: &Uri,
        decision: &Decision,
        plan: Option<&'static DialPlan>,
    ) {
        let spelling = decision.callee.as_ref().map(|callee| Spelling {
            dialect: self,
            callee,
            plan,
            user: request.user,
        });
        let filled = spelling.as_ref().map_or(0, |spelling| spelling.filled_slots(true));
        let is_filled = |header: &&HeaderTemplate| {
            let has = |(piece, _): &(Piece, _)| {
                spelling.as_ref().map_or(piece.column().is_none(), |it| it.has_column_of(piece))
            };
            header.slots & !filled == 0 && !header.pieces.is_empty() && header.pieces.iter().all(has)
        };
        for header in self.headers.iter().filter(is_filled) {
            out.put(&header.name).put(": ");
            for (piece, quoting) in &header.pieces {
                match (piece, &spelling) {
                    (Piece::Text(text), _) => drop(out.put(text)),
                    (Piece::Slot(slot), Some(spelling)) => spelling.write_in_header(out, *slot, *quoting),
                    (Piece::Column(name), Some(spelling)) => {
                        write_text(out, spelling.callee.own_column(name), *quoting)
                    }
                    (_, None) => {}
                }
            }
            out.put("\r\n");
        }
    }
}

/// A user part that is not respelled. It keeps its marks only if they are to be believed.
#[inline(never)]
fn write_as_received(out: &mut Out, user: &[u8], decision: &Decision) {
    if decision.is_trusted && decision.dip != Some(Dip::Unmarked) {
        out.put(user);
    } else {
        let received = Subscriber::new(user);
        received.other_params().fold(out.put(received.number), |out, param| out.put(";").put(param.text));
    }
}

/// One callee in one dialect.
struct Spelling<'a> {
    dialect: &'a Dialect,
    callee: &'a Callee<'a>,
    plan: Option<&'static DialPlan>,
    /// The request's user part.
    user: &'a [u8],
}

impl Spelling<'_> {
    #[inline(always)]
    fn write_user(&self, out: &mut Out, received: &Subscriber, read_as: Option<&Dialect>) {
        let marks = &self.callee.marks;
        let template = if marks.rn.is_some() { &self.dialect.ported } else { &self.dialect.not_ported };
        // If the RN cannot be told, neither is the dip, so that the next network makes its own.
        let (filled, tells_dip) =
            (self.filled_slots(template.has_row_text), marks.npdi && (marks.rn.is_none() || template.has_rn));
        if self.dialect.keep_params && !received.params.0.is_empty() || template.has_columns {
            self.write_among_theirs(out, template, (filled, tells_dip), received, read_as);
        } else {
            self.write_pieces(out, template.spelled_with(filled, tells_dip));
        }
    }

    /// RFC 3966 section 3 has three parameters come first, and the rest in alphabetical order.
    #[inline(never)]
    fn write_among_theirs(
        &self,
        out: &mut Out,
        template: &UserTemplate,
        (filled, tells_dip): (u8, bool),
        received: &Subscriber,
        read_as: Option<&Dialect>,
    ) {
        let write = |out: &mut Out, pieces| self.write_pieces(out, pieces);
        let ours = template.params_for(filled, tells_dip);
        let mut ours =
            ours.filter(|param| param.pieces.iter().all(|piece| self.has_column_of(piece))).peekable();
        let received = if self.dialect.keep_params {
            received
        } else {
            &Subscriber { params: Params(&[]), ..*received }
        };
        let leads = |param: &Param| param.is("isub") || param.is("ext") || param.is("phone-context");
        let keeps_context = self.callee.is_short_code()
            || self.callee.is_bare && self.dialect.number_form != Some(NumberForm::Global);
        let theirs = received.other_params().filter(|param| {
            (keeps_context || !param.is("phone-context"))
                && !template.params.iter().any(|own| param.is(&own.name))
                && read_as.is_none_or(|theirs| !theirs.has_param(param))
        });
        write(out, &template.head);
        for param in theirs.clone().filter(leads) {
            out.put(";").put(param.text);
        }
        for param in theirs.filter(|param| !leads(param)) {
            let comes_first = |name: &str| name.bytes().lt(param.name.iter().map(u8::to_ascii_lowercase));
            while let Some(own) = ours.next_if(|own| comes_first(&own.name)) {
                write(out, &own.pieces);
            }
            out.put(";").put(param.text);
        }
        ours.for_each(|own| write(out, &own.pieces));
    }

    /// False for an `x_` column that is empty.
    fn has_column_of(&self, piece: &Piece) -> bool {
        piece.column().is_none_or(|name| !self.callee.own_column(name).is_empty())
    }

    #[inline(never)]
    fn write_column(&self, out: &mut Out, name: &str) {
        write_escaped(out, self.callee.own_column(name));
    }

    #[inline(always)]
    fn filled_slots(&self, wants_row_text: bool) -> u8 {
        let Callee { marks, number, .. } = self.callee;
        let mut filled = bit(Slot::Number);
        for (code, context, slots) in [
            (&marks.rn, marks.rn_context, [Slot::Rn, Slot::RnContext]),
            (&marks.cic, marks.cic_context, [Slot::Cic, Slot::CicContext]),
        ] {
            let Some(code) = code else { continue };
            filled |= bit(slots[0]);
            if !code.is_global() && (!context.is_empty() || number.country_code().is_some()) {
                filled |= bit(slots[1]);
            }
        }
        if wants_row_text {
            filled |= if self.callee.carrier().is_empty() { 0 } else { bit(Slot::Carrier) };
            filled |= if self.callee.rate_code().is_empty() { 0 } else { bit(Slot::RateCode) };
        }
        filled
    }

    #[inline(always)]
    fn write_pieces(&self, out: &mut Out, pieces: &[Piece]) {
        let (Callee { number, marks, .. }, number_form) = (self.callee, self.number_form());
        for piece in pieces {
            match (piece, &marks.rn) {
                (Piece::Text(text), _) => drop(out.put_short(text)),
                (Piece::Slot(Slot::Number), _)
                    if !self.callee.was_short_code && number_form == NumberForm::Global =>
                {
                    out.put("+").put_short(number.digits());
                }
                (Piece::Slot(Slot::Rn), Some(rn)) if self.dialect.rn_form == NumberForm::Global => {
                    out.put_short(rn.as_bytes());
                }
                (Piece::Slot(slot), _) => self.write_slot(out, *slot, number_form),
                (Piece::Column(name), _) => self.write_column(out, name),
            }
        }
    }

    #[inline(always)]
    fn number_form(&self) -> NumberForm {
        self.dialect.number_form.unwrap_or(if self.callee.is_bare {
            NumberForm::International
        } else {
            NumberForm::Global
        })
    }

    fn write_in_header(&self, out: &mut Out, slot: Slot, quoting: Quoting) {
        let text = match slot {
            Slot::Carrier => self.callee.carrier(),
            Slot::RateCode => self.callee.rate_code(),
            // These two are the caller's own text.
            Slot::RnContext if !self.callee.marks.rn_context.is_empty() => self.callee.marks.rn_context,
            Slot::CicContext if !self.callee.marks.cic_context.is_empty() => self.callee.marks.cic_context,
            _ => return self.write_slot(out, slot, self.number_form()),
        };
        write_text(out, text, quoting);
    }

    /// Out of line, which leaves a short loop for the usual forms.
    #[inline(never)]
    fn write_slot(&self, out: &mut Out, slot: Slot, number_form: NumberForm) {
        let Callee { number, marks, .. } = self.callee;
        match slot {
            Slot::Number if self.callee.is_short_code() => drop(out.put(Subscriber::new(self.user).number)),
            Slot::Number => self.write_digits(out, number.digits(), number_form),
            Slot::Rn => match marks.rn.as_ref().map_or(&[][..], Code::as_bytes) {
                [b'+', digits @ ..] => self.write_digits(out, digits, self.dialect.rn_form),
                local => drop(out.put(local)),
            },
            Slot::Cic => drop(out.put(marks.cic.as_ref().map_or(&[][..], Code::as_bytes))),
            Slot::RnContext => self.write_context(out, marks.rn_context),
            Slot::CicContext => self.write_context(out, marks.cic_context),
            Slot::Carrier => write_escaped(out, self.callee.carrier()),
            Slot::RateCode => write_escaped(out, self.callee.rate_code()),
        }
    }

    fn write_digits(&self, out: &mut Out, international: &[u8], form: NumberForm) {
        let plan = || self.plan.or_else(|| DialPlan::for_code(self.callee.number.country_code()?));
        let (prefix, digits) = form.spell(international, plan);
        out.put_short(prefix).put_short(digits);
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

/// Free text stays text inside a header.
fn write_text(out: &mut Out, text: &[u8], quoting: Quoting) {
    if quoting == Quoting::Escaped {
        return write_escaped(out, text);
    }
    for &byte in text.iter().filter(|byte| !byte.is_ascii_control()) {
        let needs_backslash = quoting == Quoting::InQuotes && matches!(byte, b'"' | b'\\');
        out.put(&[b'\\', byte][usize::from(!needs_backslash)..]);
    }
}
