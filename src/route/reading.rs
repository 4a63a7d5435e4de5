//! Reads a user part by a dialect's templates: the reverse of `spelling`.

use super::template::{Piece, Slot};
use super::{Dialect, NumberForm, UserTemplate};
use crate::number::{Code, DialPlan, Number};
use crate::sip::{Subscriber, unescaped};

/// Slots that touch can be split in many ways. A real user part needs a few dozen tries.
const MAX_TRIES: u32 = 512;

/// What a user part has in each slot, still escaped. An absent one is empty.
#[derive(Clone, Copy, Debug, Default)]
pub struct Slots<'a> {
    pub number: &'a [u8],
    pub rn: &'a [u8],
    pub rn_context: &'a [u8],
    pub cic: &'a [u8],
    pub cic_context: &'a [u8],
    pub carrier: &'a [u8],
    pub rate_code: &'a [u8],
}

impl UserTemplate {
    /// `None` unless the part before the first semicolon fits. A parameter that is absent or does not fit is passed over.
    /// `is_rn` is told whether the template alone shows where the RN starts and ends.
    pub fn read<'a>(
        &self,
        user: &Subscriber<'a>,
        is_number: impl Fn(&[u8]) -> bool,
        is_rn: impl Fn(&[u8], bool) -> bool,
    ) -> Option<Slots<'a>> {
        self.read_with_columns(user, is_number, is_rn, &mut |_, _| {})
    }

    /// The same. `hear_column` is given the name and the text of each `x_` column.
    pub fn read_with_columns<'a>(
        &self,
        user: &Subscriber<'a>,
        is_number: impl Fn(&[u8]) -> bool,
        is_rn: impl Fn(&[u8], bool) -> bool,
        hear_column: &mut dyn FnMut(&str, &'a [u8]),
    ) -> Option<Slots<'a>> {
        let is_code = |text: &[u8]| Code::parse(unescaped(text)).is_ok();
        let fits = |slot, text: &[u8], is_delimited| match slot {
            Slot::Number => is_number(text),
            Slot::Rn => is_code(text) && is_rn(text, is_delimited),
            Slot::Cic => is_code(text),
            _ => true,
        };
        let mut matcher = Matcher { slots: Slots::default(), fits: &fits, hear_column, tries: 0 };
        if !matcher.fill(&self.head, user.number, false) {
            return None;
        }
        for template in self.params.iter().filter(|template| template.is_variable()) {
            let mut named = user.params.filter(|param| param.is(&template.name));
            if let (Some(param), None) = (named.next(), named.next()) {
                matcher.fill(&template.value, param.value.unwrap_or_default(), false);
            }
        }
        Some(matcher.slots)
    }

    /// Whether it says that a dip was made, by `npdi` or the like.
    pub fn claims_dip(&self) -> bool {
        self.params.iter().any(|param| param.claims_dip)
    }
}

struct Matcher<'a, 'f> {
    slots: Slots<'a>,
    fits: &'f dyn Fn(Slot, &[u8], bool) -> bool,
    hear_column: &'f mut dyn FnMut(&str, &'a [u8]),
    tries: u32,
}

impl<'a> Matcher<'a, '_> {
    /// Sets the slots only if all of `text` fits. A slot that is set already keeps its value.
    fn fill(&mut self, pieces: &[Piece], text: &'a [u8], follows_a_slot: bool) -> bool {
        let (slot, later) = match pieces {
            [] => return text.is_empty(),
            [Piece::Text(literal), later @ ..] => {
                return after_literal(text, literal.as_bytes())
                    .is_some_and(|rest| self.fill(later, rest, false));
            }
            [Piece::Slot(slot), later @ ..] => (*slot, later),
            // It takes any text, as a carrier's name does.
            [Piece::Column(_), later @ ..] => (Slot::Carrier, later),
        };
        let shortest = match slot {
            _ if later.is_empty() => text.len(),
            Slot::Number | Slot::Rn => 1,
            _ => 0,
        };
        for length in shortest..=text.len() {
            self.tries += 1;
            if self.tries > MAX_TRIES {
                break;
            }
            let (value, rest) = text.split_at(length);
            let is_delimited = (!follows_a_slot || value.starts_with(b"+"))
                && !rest.first().is_some_and(u8::is_ascii_hexdigit);
            let is_absent = value.is_empty() && !matches!(slot, Slot::Number | Slot::Rn);
            if (is_absent || (self.fits)(slot, value, is_delimited)) && self.fill(later, rest, true) {
                if let Some(name) = pieces[0].column() {
                    (self.hear_column)(name, value);
                    return true;
                }
                let Slots { number, rn, rn_context, cic, cic_context, carrier, rate_code } = &mut self.slots;
                let place = match slot {
                    Slot::Number => number,
                    Slot::Rn => rn,
                    Slot::RnContext => rn_context,
                    Slot::Cic => cic,
                    Slot::CicContext => cic_context,
                    Slot::Carrier => carrier,
                    Slot::RateCode => rate_code,
                };
                if place.is_empty() {
                    *place = value;
                }
                return true;
            }
        }
        false
    }
}

/// What follows `literal` at the start of a user part, in which any of its characters may be escaped.
pub(super) fn after_literal<'a>(mut text: &'a [u8], literal: &[u8]) -> Option<&'a [u8]> {
    for wanted in unescaped(literal) {
        let got = unescaped(text).next()?;
        let is_escaped = text[0] == b'%' && (got != b'%' || text.starts_with(b"%25"));
        text = got.eq_ignore_ascii_case(&wanted).then(|| &text[if is_escaped { 3 } else { 1 }..])?;
    }
    Some(text)
}

impl Dialect {
    /// Gives an RN back the `+` and country code that `rn_form` took from it. A local RN stays as it is.
    pub fn rn_as_meant(
        &self,
        rn: Code,
        slots: &Slots,
        number: &Number,
        plan: Option<&'static DialPlan>,
    ) -> Code {
        let (digits, country) = (rn.digits(), number.country_code().unwrap_or_default());
        let with_country = |country: &[u8], rest: &[u8]| {
            Code::parse([b"+", country, rest].into_iter().flatten().copied()).ok()
        };
        let global = match self.rn_form {
            _ if rn.is_global() || !slots.rn_context.is_empty() => None,
            NumberForm::Global => None,
            // Where the template has a place for a context, a local RN would have come with one.
            NumberForm::International if self.ported.has(Slot::RnContext) || digits.starts_with(country) => {
                with_country(&[], digits)
            }
            NumberForm::International => None,
            NumberForm::National => plan.or_else(|| DialPlan::for_code(country)).and_then(|plan| {
                let (country, rest) = plan.after_dialling_prefix(digits)?;
                with_country(country, rest)
            }),
        };
        global.unwrap_or(rn)
    }

    /// Whether a parameter is one that holds a slot.
    pub(super) fn has_param(&self, param: &crate::sip::Param) -> bool {
        let mut all = self.ported.params.iter().chain(&self.not_ported.params);
        all.any(|own| own.is_variable() && param.is(&own.name))
    }
}
