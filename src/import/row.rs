//! The mapped fields of one line, checked and made into a row.

use std::borrow::Cow;

use arrayvec::ArrayVec;

use super::faults::quoted;
use super::fields::trim;
use super::habits::Habits;
use super::numbers::{parse_cic, parse_prefix, parse_rn, parse_target, read_number, read_prefix, read_span};
use super::template::Field;
use crate::number::{Code, MAX_DIGITS, Number, RnPattern};
use crate::route::MAX_PEERS_PER_ROUTE;
use crate::snapshot::{Extras, MAX_OWN_COLUMNS, MAX_TEXT_BYTES, Pattern, Record, Timestamp, VIA};
use crate::store::{Action, Row};

/// The field at fault, and why.
pub type FieldError = (Field, String);

const OTHER_ENCODING: &str =
    "is not in the same encoding as the rest of the file; name the encoding with --encoding";

/// Gathers a row field by field, and owns the values that had to be rewritten.
#[derive(Debug, Default)]
pub struct RowBuilder<'a> {
    record: Record<'a>,
    /// With whether it is a prefix.
    number: Option<(Number, bool)>,
    last: Option<Number>,
    /// The end of a range that the number's own field gives.
    last_in_number: Option<Number>,
    rn: Option<RnPattern>,
    cic: Option<Code>,
    target: Option<ArrayVec<u8, MAX_DIGITS>>,
    caller: Option<Number>,
    action: Option<Action>,
    extras: Vec<(&'a str, Cow<'a, [u8]>)>,
    encoded_extras: Vec<u8>,
}

impl<'a> RowBuilder<'a> {
    #[inline]
    pub fn set(&mut self, field: &'a Field, value: &'a [u8], habits: &mut Habits) -> Result<(), FieldError> {
        if value.is_empty() {
            return Ok(());
        }
        self.read(field, value, habits).map_err(|reason| {
            let is_garbled = String::from_utf8_lossy(value).contains(char::REPLACEMENT_CHARACTER);
            (*field, format!("{} {}", quoted(value), if is_garbled { OTHER_ENCODING } else { &reason }))
        })
    }

    #[inline]
    fn read(&mut self, field: &'a Field, value: &'a [u8], habits: &mut Habits) -> Result<(), String> {
        let plan = habits.format.country;
        match (field, value) {
            (Field::Number, [digits @ .., b'*']) => self.number = Some((read_prefix(digits, habits)?, true)),
            (Field::Number, _) => {
                let (first, last) = read_span(value, habits)?;
                let is_prefix = last.is_none() && habits.format.prefix_digits == Some(first.length());
                (self.number, self.last_in_number) = (Some((first, is_prefix)), last);
            }
            (Field::Last, _) => self.last = Some(read_number(value, habits)?),
            (Field::Rn | Field::RnOrCarrier, b"=") => {}
            (Field::Rn | Field::RnOrCarrier, b"!") => self.record.rn = value,
            (Field::Rn, _) => self.rn = Some(parse_rn(value)?),
            // Many short names are valid hex, so only a value with no letters counts as an RN here.
            (Field::RnOrCarrier, _)
                if value.iter().any(|byte| !byte.is_ascii() || byte.is_ascii_alphabetic()) =>
            {
                if value.windows(2).any(|pair| pair.eq_ignore_ascii_case(b"e+")) {
                    parse_rn(value)?;
                }
                self.record.carrier = text(value)?;
            }
            (Field::RnOrCarrier, _) => self.rn = Some(parse_rn(value)?),
            (Field::Carrier, _) => self.record.carrier = text(value)?,
            (Field::RateCode, _) => self.record.rate_code = text(value)?,
            (Field::Tenant, _) => self.record.tenant = text(value)?,
            (Field::Cic, _) => self.cic = Some(parse_cic(value)?),
            (Field::Target, b"!" | b"=") => self.record.target = value,
            (Field::Target, _) => self.target = Some(parse_target(value, plan)?),
            (Field::Caller, [digits @ .., b'*'] | digits) => self.caller = Some(parse_prefix(digits, plan)?),
            (Field::Hosted, _) => self.record.hosted = Some(yes_or_no(value)?),
            (Field::ValidFrom, _) => {
                self.record.valid_from = time(value, habits)?.unwrap_or(self.record.valid_from)
            }
            (Field::ValidUntil, _) => {
                self.record.valid_until = time(value, habits)?.unwrap_or(self.record.valid_until)
            }
            (Field::Action, _) => self.action = Some(action(value)?),
            (Field::Via, _) => self.extras.push((field.name(), via(value)?.into())),
            (Field::Own(_), _)
                if self.extras.iter().filter(|(name, _)| *name != VIA).count() == MAX_OWN_COLUMNS =>
            {
                return Err(format!("is over the limit of {MAX_OWN_COLUMNS} x_ columns in one row"));
            }
            (Field::Own(name), _) => self.extras.push((name, text(value)?.into())),
        }
        Ok(())
    }

    /// Whether the columns other than the number mean the same beside any number. A range's
    /// end and an RN pattern do not. Ask before [`Self::finish`].
    pub fn is_independent_of_number(&self) -> bool {
        self.last.is_none()
            && self.last_in_number.is_none()
            && self.rn.as_ref().is_none_or(|rn| !rn.as_bytes().ends_with(b"x"))
    }

    #[inline]
    pub fn finish(&mut self) -> Result<Row<'_>, FieldError> {
        let fault = |field, reason: &str| (field, reason.to_owned());
        if self.last.zip(self.last_in_number).is_some_and(|(one, other)| one != other) {
            return Err(fault(Field::Last, "the number is a range already, with another end"));
        }
        let pattern = match (self.number, self.last.or(self.last_in_number)) {
            (None, _) => {
                return Err(fault(Field::Number, "the number is empty; fill it in or remove the row"));
            }
            (Some((digits, true)), None) => Pattern::prefix(&digits),
            (Some((_, true)), Some(_)) => {
                return Err(fault(Field::Last, "a prefix has no last number; drop it or the *"));
            }
            (Some((number, false)), last) if last.is_none_or(|last| last == number) => {
                self.rn = self.rn.take().map(|rn| rn.canonical_for(&number));
                Pattern::number(&number)
            }
            (Some((first, false)), last) => {
                last.and_then(|last| Pattern::range(&first, &last)).ok_or_else(|| {
                    (
                        Field::Last,
                        format!("the last number must have as many digits as {first}, and not be below it"),
                    )
                })?
            }
        };
        if self.record.valid_until <= self.record.valid_from {
            return Err(fault(
                Field::ValidUntil,
                "the row would end before it starts; valid_until must be after valid_from",
            ));
        }
        if !self.extras.is_empty() {
            self.encoded_extras = Extras::encode(&mut self.extras);
        }
        let record = Record {
            extras: Extras(&self.encoded_extras),
            rn: self.rn.as_ref().map_or(self.record.rn, RnPattern::as_bytes),
            cic: self.cic.as_ref().map_or(&[], Code::as_bytes),
            target: self.target.as_deref().unwrap_or(self.record.target),
            caller: self.caller.as_ref().map_or(&[], Number::digits),
            ..self.record
        };
        Ok(Row { pattern, action: self.action.unwrap_or(Action::Set), record })
    }
}

fn text(value: &[u8]) -> Result<&[u8], String> {
    if value.len() > MAX_TEXT_BYTES {
        return Err(format!("is longer than the limit of {MAX_TEXT_BYTES} bytes"));
    }
    let text = String::from_utf8_lossy(value);
    if text.contains(char::REPLACEMENT_CHARACTER) {
        return Err(OTHER_ENCODING.to_owned());
    }
    if text.contains(char::is_control) {
        return Err("holds a line break or another control character; remove it".to_owned());
    }
    Ok(trim(value))
}

/// Peers' names, with one space between them.
fn via(value: &[u8]) -> Result<Vec<u8>, String> {
    let value = String::from_utf8_lossy(text(value)?);
    match value.split_whitespace().collect::<Vec<_>>() {
        names if names.len() > MAX_PEERS_PER_ROUTE => {
            Err(format!("names more than the limit of {MAX_PEERS_PER_ROUTE} peers"))
        }
        names => Ok(names.join(" ").into_bytes()),
    }
}

fn time(value: &[u8], habits: &mut Habits) -> Result<Option<Timestamp>, String> {
    // MySQL's "no date".
    if value.starts_with(b"0000-00-00") {
        return Ok(None);
    }
    habits.time(&String::from_utf8_lossy(value)).map(Some)
}

fn yes_or_no(value: &[u8]) -> Result<bool, String> {
    match &value.to_ascii_lowercase()[..] {
        b"yes" | b"y" | b"true" | b"1" => Ok(true),
        b"no" | b"n" | b"false" | b"0" => Ok(false),
        _ => Err("is not yes or no".to_owned()),
    }
}

fn action(value: &[u8]) -> Result<Action, String> {
    let actions = [(&b"set"[..], Action::Set), (b"delete", Action::Delete), (b"cancel", Action::Cancel)];
    let found = actions.into_iter().find(|(name, _)| value.eq_ignore_ascii_case(name));
    found
        .map(|(_, action)| action)
        .ok_or_else(|| "is not set, delete or cancel; --value action:FROM=TO says what it means".to_owned())
}
