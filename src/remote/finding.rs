//! What a source says, checked. Nothing reaches a URI but through here.

use super::Failure;
use crate::number::{Code, DialPlan, Number};
use crate::route::{Knowledge, RemoteAnswer, Source};
use crate::sip::{Scheme, Subscriber, Uri};
use crate::snapshot::{FOREVER, MAX_TEXT_BYTES};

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
    pub rn: &'a [u8],
    pub rn_context: &'a [u8],
    pub cic: &'a [u8],
    pub cic_context: &'a [u8],
    pub carrier: &'a str,
    pub rate_code: &'a str,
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

    pub fn no_record(&self, seconds: Option<u32>) -> Result<Finding, Failure> {
        self.finding(Knowledge::NoRecord, Fields::default(), seconds)
    }

    /// From a URI as RFC 4694 has it.
    pub fn finding_in_uri(&self, text: &[u8], seconds: Option<u32>) -> Result<Finding, Failure> {
        let uri = Uri::parse(text)
            .ok()
            .filter(|uri| uri.scheme != Scheme::Emergency)
            .ok_or(Failure::Invalid("it is no sip: or tel: URI"))?;
        if !self.is_named_by(uri.user) {
            return Err(Failure::Invalid("it is about another number"));
        }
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
                    .map(|value| crate::sip::unescaped(value).collect())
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
                rn: &rn,
                rn_context: &rn_context,
                cic: &cic,
                cic_context: &cic_context,
                ..Fields::default()
            },
            seconds,
        )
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
        let rn =
            code(fields.rn, "its rn is no routing number")?.filter(|rn| !self.is_named_by(rn.as_bytes()));
        let answer = RemoteAnswer {
            number: self.number,
            knowledge,
            rn: rn.map(|rn| if fields.rn_context.is_empty() { self.made_global(rn) } else { rn }),
            rn_context: context(fields.rn_context)?,
            cic: code(fields.cic, "its cic is no carrier code")?,
            cic_context: context(fields.cic_context)?,
            carrier: text(fields.carrier)?,
            rate_code: text(fields.rate_code)?,
            holds_until: FOREVER,
        };
        Ok(Finding { answer, seconds })
    }

    fn made_global(&self, rn: Code) -> Code {
        let number = self.source.plan.and_then(|plan| plan.number(rn.as_bytes()));
        number.and_then(|number| Code::parse(number.to_string().bytes()).ok()).unwrap_or(rn)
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
