//! What a source says, checked. Nothing reaches a URI but through here.

use super::Failure;
use crate::number::{Code, DialPlan, Number};
use crate::route::{AnswerForm, Dialect, Knowledge, RemoteAnswer, Source, UserTemplate};
use crate::sip::{Scheme, Subscriber, Uri, unescaped};
use crate::snapshot::{Extras, FOREVER, MAX_OWN_COLUMNS, MAX_TEXT_BYTES};

const MAX_CONTEXT_BYTES: usize = 64;

#[derive(Debug)]
pub struct Finding {
    pub answer: RemoteAnswer,
    /// How long the source lets it be kept, if it says.
    pub seconds: Option<u32>,
}

/// An answer's fields as they came. Empty ones are absent.
#[derive(Debug, Default)]
pub struct Fields<'a> {
    /// The number that the answer is about, where that is not the one asked.
    pub target: Option<Number>,
    pub rn: &'a [u8],
    pub rn_context: &'a [u8],
    pub cic: &'a [u8],
    pub cic_context: &'a [u8],
    pub carrier: &'a str,
    pub rate_code: &'a str,
    /// The `x_` columns, each with its name.
    pub own_columns: Vec<(String, String)>,
}

/// One number, being asked of one source.
#[derive(Clone, Copy, Debug)]
pub struct DipQuery<'a> {
    pub source: &'a Source,
    pub number: Number,
}

impl DipQuery<'_> {
    /// The number as the source wants it.
    pub fn spelled(&self) -> String {
        let own_country = || DialPlan::for_code(self.number.country_code()?);
        let (prefix, digits) =
            self.source.number_form.spell(self.number.digits(), || self.source.plan.or_else(own_country));
        format!("{prefix}{}", digits.escape_ascii())
    }

    /// Whether a source's spelling of a number is the one asked about.
    pub fn is_named_by(&self, text: &[u8]) -> bool {
        Subscriber::new(text).dialled().is_some_and(|dialled| {
            let is_national =
                || self.source.plan.and_then(|plan| plan.number(&dialled.digits)) == Some(self.number);
            dialled.digits[..] == *self.number.digits()
                || !dialled.has_plus && (is_national() || dialled.digits[..] == *self.spelled().as_bytes())
        })
    }

    /// `None` if `text` is the number that was asked about.
    pub fn target_in(&self, text: &[u8]) -> Result<Option<Number>, Failure> {
        if self.is_named_by(text) {
            return Ok(None);
        }
        let dialled = Subscriber::new(text).dialled().filter(|_| self.source.translates);
        let dialled = dialled.ok_or(Failure::Invalid("it is about another number"))?;
        let target = match self.source.plan.filter(|_| !dialled.has_plus) {
            Some(plan) => plan.number(&dialled.digits),
            None => Number::from_digits(&dialled.digits),
        };
        let target = target.filter(|target| target.country_code().is_some());
        target.map(Some).ok_or(Failure::Invalid("it translates to what is no international number"))
    }

    pub fn no_record(&self, seconds: Option<u32>) -> Result<Finding, Failure> {
        self.finding(Knowledge::NoRecord, Fields::default(), seconds)
    }

    /// From text that is the RN alone, or the RN and then the carrier's code, as in `2025559111;123A`.
    pub fn finding_in_bare(&self, text: &str, seconds: Option<u32>) -> Result<Finding, Failure> {
        let mut fields = text.trim().split([';', ',', '|']).map(|field| field.trim().trim_matches('"'));
        let (rn, carrier) = (fields.next().unwrap_or_default(), fields.next().unwrap_or_default());
        // Services report errors in the same place, as a word, a status code or a row of zeros.
        if rn.len() < 4 || rn.starts_with('-') || !rn.bytes().any(|byte| (b'1'..=b'9').contains(&byte)) {
            return Err(Failure::Invalid("it is no routing number"));
        }
        let plan = self.number.country_code().and_then(DialPlan::for_code);
        let is_the_number = plan.and_then(|plan| plan.number(rn.as_bytes())) == Some(self.number);
        let rn = if is_the_number { &[] } else { rn.as_bytes() };
        self.finding(Knowledge::Dipped, Fields { rn, carrier, ..Fields::default() }, seconds)
    }

    /// From a URI as RFC 4694 has it, unless the source is set to be read otherwise.
    pub fn finding_in_uri(&self, text: &[u8], seconds: Option<u32>) -> Result<Finding, Failure> {
        let uri = Uri::parse(text)
            .ok()
            .filter(|uri| uri.scheme != Scheme::Emergency)
            .ok_or(Failure::Invalid("it is no sip: or tel: URI"))?;
        if self.source.answer == AnswerForm::Bare && Subscriber::new(uri.user).params.named("rn").is_none() {
            let rn: Vec<u8> = unescaped(uri.user).take_while(|&byte| byte != b';').collect();
            return self.finding_in_bare(&String::from_utf8_lossy(&rn), seconds);
        }
        if let Some(finding) =
            self.source.reads.as_ref().and_then(|dialect| self.finding_in_dialect(dialect, &uri, seconds))
        {
            return finding;
        }
        let target = self.target_in(uri.user)?;
        // Some services put the parameters after the host.
        let params =
            || Subscriber::new(uri.user).params.chain(uri.params.filter(|_| uri.scheme != Scheme::Tel));
        let only = |name: &str| {
            let mut named = params().filter(|param| param.is(name));
            match (named.next(), named.next()) {
                (None, _) => Ok(Vec::new()),
                (Some(param), None) => param
                    .value
                    .filter(|value| !value.is_empty())
                    .map(|value| unescaped(value).collect())
                    .ok_or(Failure::Invalid("a parameter has no value")),
                _ => Err(Failure::Invalid("a parameter is repeated")),
            }
        };
        let [rn, rn_context, cic, cic_context] =
            [only("rn")?, only("rn-context")?, only("cic")?, only("cic-context")?];
        let has_npdi = params().any(|param| {
            param.is("npdi") && param.value.is_none_or(|value| value.eq_ignore_ascii_case(b"yes"))
        });
        let knowledge = if has_npdi || !rn.is_empty() || !cic.is_empty() {
            Knowledge::Dipped
        } else {
            Knowledge::Unmarked
        };
        self.finding(
            knowledge,
            Fields {
                target,
                rn: &rn,
                rn_context: &rn_context,
                cic: &cic,
                cic_context: &cic_context,
                ..Fields::default()
            },
            seconds,
        )
    }

    /// `None` if the URI fits neither of the dialect's templates, or says no more than RFC 4694 would read in it.
    fn finding_in_dialect(
        &self,
        dialect: &Dialect,
        uri: &Uri,
        seconds: Option<u32>,
    ) -> Option<Result<Finding, Failure>> {
        let plan = || self.source.plan.or_else(|| DialPlan::for_code(self.number.country_code()?));
        // Only an exact spelling will do, or the country code of a number that is not ported could pass for an RN.
        let is_the_number = |text: &[u8]| {
            let (prefix, digits) =
                dialect.number_form.unwrap_or(self.source.number_form).spell(self.number.digits(), plan);
            unescaped(text).eq(prefix.bytes().chain(digits.iter().copied()))
        };
        let decoded =
            |text: &[u8]| String::from_utf8_lossy(&unescaped(text).collect::<Vec<u8>>()).into_owned();
        let read = |template: &UserTemplate| {
            let mut columns = Vec::new();
            let hear = &mut |name: &str, text| columns.push((name.to_owned(), decoded(text)));
            let slots =
                template.read_with_columns(&Subscriber::new(uri.user), is_the_number, |_, _| true, hear)?;
            Some((slots, columns))
        };
        let ported = read(&dialect.ported).filter(|(slots, _)| !slots.rn.is_empty());
        let has_npdi = Subscriber::new(uri.user).params.named("npdi").is_some();
        let (slots, own_columns) = ported
            .or_else(|| read(&dialect.not_ported).filter(|_| has_npdi || !dialect.not_ported.claims_dip()))?;
        let rn = Code::parse(unescaped(slots.rn)).ok().filter(|_| !is_the_number(slots.rn));
        let rn = rn.map(|rn| dialect.rn_as_meant(rn, &slots, &self.number, self.source.plan));
        let [rn_context, cic, cic_context, carrier, rate_code] =
            [slots.rn_context, slots.cic, slots.cic_context, slots.carrier, slots.rate_code].map(decoded);
        let fields = Fields {
            target: None,
            rn: rn.as_ref().map_or(&[], Code::as_bytes),
            rn_context: rn_context.as_bytes(),
            cic: cic.as_bytes(),
            cic_context: cic_context.as_bytes(),
            carrier: &carrier,
            rate_code: &rate_code,
            own_columns,
        };
        Some(self.finding(Knowledge::Dipped, fields, seconds))
    }

    pub fn finding(
        &self,
        knowledge: Knowledge,
        fields: Fields,
        seconds: Option<u32>,
    ) -> Result<Finding, Failure> {
        let code = |text: &[u8], fault| {
            (!text.is_empty())
                .then(|| Code::parse(text.iter().copied()))
                .transpose()
                .map_err(|_| Failure::Invalid(fault))
        };
        // An RN that is the number itself is how some say "not ported".
        let subject = DipQuery { number: fields.target.unwrap_or(self.number), ..*self };
        let rn =
            code(fields.rn, "its rn is no routing number")?.filter(|rn| !subject.is_named_by(rn.as_bytes()));
        let answer = RemoteAnswer {
            number: self.number,
            target: fields.target,
            knowledge,
            rn: rn.map(|rn| if fields.rn_context.is_empty() { self.made_global(rn) } else { rn }),
            rn_context: context(fields.rn_context)?,
            cic: code(fields.cic, "its cic is no carrier code")?,
            cic_context: context(fields.cic_context)?,
            carrier: text(fields.carrier)?,
            rate_code: text(fields.rate_code)?,
            extras: extras(fields.own_columns),
            holds_until: FOREVER,
        };
        Ok(Finding { answer, seconds })
    }

    fn made_global(&self, rn: Code) -> Code {
        let number = self.source.plan.and_then(|plan| plan.number(rn.as_bytes()));
        number.map_or(rn, |number| Code::global(&number))
    }
}

/// A global prefix or a domain name.
fn context(text: &[u8]) -> Result<Box<[u8]>, Failure> {
    let is_plain = text
        .strip_prefix(b"+")
        .unwrap_or(text)
        .iter()
        .all(|byte| byte.is_ascii_alphanumeric() || b".-".contains(byte));
    (is_plain && text.len() <= MAX_CONTEXT_BYTES)
        .then(|| text.into())
        .ok_or(Failure::Invalid("a context is neither a prefix nor a domain"))
}

fn text(text: &str) -> Result<Box<str>, Failure> {
    let is_sound = text.len() <= MAX_TEXT_BYTES && !text.contains(char::is_control);
    is_sound.then(|| text.into()).ok_or(Failure::Invalid("a name is too long, or has control characters"))
}

/// They route nothing, so one that is unfit is left out and the answer stands.
fn extras(mut columns: Vec<(String, String)>) -> Box<[u8]> {
    columns.retain(|(_, value)| text(value).is_ok());
    columns.truncate(MAX_OWN_COLUMNS);
    Extras::encode(&mut columns).into()
}
