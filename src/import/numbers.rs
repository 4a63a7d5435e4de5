//! Numbers and codes as people and spreadsheets write them.

use arrayvec::ArrayVec;

use super::punctuation::{Break, breaks, is_dash, tidy, unwrapped};
use crate::number::{Code, DialPlan, MAX_DIGITS, Number, POWERS_OF_TEN, RnPattern};

const NOT_A_NUMBER: &str = "is not a number; write digits, with a * at the end for a prefix";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extent {
    Whole,
    Prefix,
}

impl Extent {
    /// Whether the number's country has such a number, or such a prefix.
    pub fn plan_allows(self) -> fn(&Number) -> bool {
        if self == Self::Whole { DialPlan::allows } else { DialPlan::allows_prefix }
    }
}

/// Turns the digits of a number into its international form.
pub trait Dialling {
    /// For digits with no `+`.
    fn unsigned(&mut self, digits: &[u8], extent: Extent) -> Option<Number>;

    fn note_trunk_prefix(&mut self, _is_dropped: bool) {}
}

/// As a caller in that country would be understood. With no country, numbers are international.
impl Dialling for Option<&DialPlan> {
    fn unsigned(&mut self, digits: &[u8], extent: Extent) -> Option<Number> {
        match (self, extent) {
            (None, _) => Number::from_digits(digits.strip_prefix(b"00").unwrap_or(digits)),
            (Some(plan), Extent::Whole) => plan.number(digits),
            (Some(plan), Extent::Prefix) => plan.prefix(digits),
        }
    }
}

/// Reads a whole number.
#[inline]
pub fn parse_number(text: &[u8], mut plan: Option<&DialPlan>) -> Result<Number, String> {
    read_number(text, &mut plan)
}

/// Reads the leading digits of numbers, without the `*`.
pub fn parse_prefix(text: &[u8], mut plan: Option<&DialPlan>) -> Result<Number, String> {
    read_prefix(text, &mut plan)
}

#[inline]
pub fn read_number(text: &[u8], dialling: &mut impl Dialling) -> Result<Number, String> {
    match read_span(text, dialling)? {
        (number, None) => Ok(number),
        (first, Some(last)) => {
            Err(format!("is the range from {first} to {last}, where one number is needed"))
        }
    }
}

/// Reads a whole number, or the two ends of a range such as `+447700900100-199` or `+4477009001xx`.
#[inline]
pub fn read_span(text: &[u8], dialling: &mut impl Dialling) -> Result<(Number, Option<Number>), String> {
    if text.strip_prefix(b"+").unwrap_or(text).iter().all(u8::is_ascii_digit) {
        return Ok((read_digits(text, Extent::Whole, dialling)?, None));
    }
    let text = String::from_utf8_lossy(text);
    let text = unwrapped(&text);
    if text.ends_with(['x', 'X']) {
        return read_block(text, dialling);
    }
    let joined = read_joined(text, Extent::Whole, dialling);
    let sound = joined.as_ref().ok().filter(|joined| DialPlan::is_possible(joined));
    if sound.is_none() && joined.is_ok() && text.ends_with(|mark| mark == '.' || is_dash(mark)) {
        return Err(
            "ends in marks that may stand for digits; write an x for each, or a * for a prefix".to_owned()
        );
    }
    for place in breaks(text, |c| c.is_ascii_digit()) {
        let may_be_range = place.may_be_range() && (sound.is_none() || place.is_the_only_dash());
        if sound.is_some() && !may_be_range {
            continue;
        }
        let Some(first) = read_joined(place.head, Extent::Whole, dialling).ok().filter(DialPlan::allows)
        else {
            continue;
        };
        match (sound, may_be_range.then(|| end_of_range(&first, place.tail, dialling)).flatten()) {
            (None, Some(last)) => return Ok((first, Some(last))),
            (None, None) => {
                return Err(format!(
                    "has more after the whole number {first}; give each number a row of its own"
                ));
            }
            (Some(number), Some(last)) => {
                return Err(format!(
                    "may be the number {number}, or the range from {first} to {last}; write it without the dash, or \
                     put the range's end in `last`"
                ));
            }
            (Some(_), None) => {}
        }
    }
    Ok((joined?, None))
}

pub fn read_prefix(text: &[u8], dialling: &mut impl Dialling) -> Result<Number, String> {
    let text = String::from_utf8_lossy(text);
    let text = unwrapped(&text);
    let is_range = |place: Break| {
        let [head, tail] = [place.head, place.tail].map(|side| side.trim_matches(['+', ')']));
        // A dash after three digits, as in NPA-NXX, only groups them.
        let run = head.rsplit(|c: char| !c.is_ascii_digit()).next().unwrap_or(head);
        let is_ending = tail.len() <= 3 && run.len() > 4 && run.get(run.len() - tail.len()..) < Some(tail);
        let is_bracketed = place.head.rfind('(') > place.head.rfind(')');
        place.may_be_range()
            && place.is_the_only_dash()
            && (is_ending || is_bracketed || place.has_like_sides(4))
    };
    if breaks(text, |c| c.is_ascii_digit()).any(is_range) {
        return Err(
            "may be a range of prefixes; give each a row of its own, or write it without the dash".to_owned()
        );
    }
    read_joined(text, Extent::Prefix, dialling)
}

/// The range of numbers that digits can take the places of the trailing `x`s in.
fn read_block(text: &str, dialling: &mut impl Dialling) -> Result<(Number, Option<Number>), String> {
    let (fixed, ending) = text.split_at(text.find(['x', 'X']).unwrap_or(text.len()));
    let free = ending.matches(['x', 'X']).count();
    if !fixed.contains(|c: char| c.is_ascii_digit()) || ending.contains(|c: char| c.is_ascii_digit()) {
        return Err(NOT_A_NUMBER.to_owned());
    }
    let first = read_joined(&format!("{fixed}{}", ending.replace(['x', 'X'], "0")), Extent::Whole, dialling)?;
    if first.length() < free + first.country_code().map_or(1, <[u8]>::len) {
        return Err("has an x in its country code".to_owned());
    }
    Ok((first, Number::from_value(first.value() + POWERS_OF_TEN[free] - 1, first.length())))
}

/// `tail` is the last number, or only the digits in which that differs.
fn end_of_range(first: &Number, tail: &str, dialling: &mut impl Dialling) -> Option<Number> {
    let whole = read_joined(tail, Extent::Whole, dialling).ok();
    let last = whole
        .filter(|last| last.length() == first.length() && last.country() == first.country())
        .or_else(|| {
            let ending = tidy(tail.as_bytes()).ok()?;
            let kept = first.length().checked_sub(ending.len()).filter(|&kept| kept > 3)?;
            Number::join(&first.digits()[..kept], &ending)
        });
    last.filter(|last| last > first)
}

/// Takes every mark for presentation.
fn read_joined(text: &str, extent: Extent, dialling: &mut impl Dialling) -> Result<Number, String> {
    read_digits(&tidy(text.as_bytes())?, extent, dialling)
}

#[inline]
fn read_digits(text: &[u8], extent: Extent, dialling: &mut impl Dialling) -> Result<Number, String> {
    let (has_plus, digits) = text.strip_prefix(b"+").map_or((false, text), |digits| (true, digits));
    if digits.is_empty() {
        return Err("has no digits; a row never matches every call".to_owned());
    }
    if !digits.iter().all(u8::is_ascii_digit) {
        return Err(NOT_A_NUMBER.to_owned());
    }
    match if has_plus { Number::from_digits(digits) } else { dialling.unsigned(digits, extent) } {
        None if digits.len() < 4 => Err("is only a dialling prefix".to_owned()),
        None => Err(format!("has more than {MAX_DIGITS} digits as an international number")),
        Some(number) if number.digits()[0] != b'0' => {
            let Some(shorter) = DialPlan::without_trunk_prefix(&number, extent.plan_allows()) else {
                return Ok(number);
            };
            // One digit is too little to tell by.
            let is_dropped = shorter.length() > shorter.country_code().map_or(0, <[u8]>::len) + 1;
            dialling.note_trunk_prefix(is_dropped);
            Ok(if is_dropped { shorter } else { number })
        }
        Some(_) if has_plus => Err("has a 0 where its country code should start".to_owned()),
        Some(_) => {
            Err("is in national form; give the country with --country, or write + and the country code"
                .to_owned())
        }
    }
}

/// Reads a whole number whose last digits may be `x`s, as a row stores it.
pub fn parse_target(text: &[u8], plan: Option<&DialPlan>) -> Result<ArrayVec<u8, MAX_DIGITS>, String> {
    let is_wildcard = |byte: &u8| byte.eq_ignore_ascii_case(&b'x');
    let ending = &text[text.iter().position(is_wildcard).unwrap_or(text.len())..];
    if ending.iter().any(u8::is_ascii_digit) {
        return Err("has a digit after an x; only its last digits can be taken from the number".to_owned());
    }
    if text.ends_with(b"*") {
        return Err("is a prefix; to keep the dialled number's last digits, write an x for each".to_owned());
    }
    // The dial plan goes by length, so it must see a digit in each place.
    let filled: Vec<u8> = text.iter().map(|byte| if is_wildcard(byte) { b'1' } else { *byte }).collect();
    let number = parse_number(&filled, plan)?;
    let fixed = number.length().saturating_sub(ending.iter().filter(|byte| is_wildcard(byte)).count());
    if fixed < number.country_code().map_or(1, <[u8]>::len) {
        return Err("has an x in its country code".to_owned());
    }
    Ok(number.digits().iter().zip(0..).map(|(&digit, at)| if at < fixed { digit } else { b'x' }).collect())
}

pub fn parse_rn(text: &[u8]) -> Result<RnPattern, String> {
    if text.iter().all(|byte| byte.is_ascii_alphanumeric() || *byte == b'+')
        && let Ok(rn) = RnPattern::parse(text)
    {
        return Ok(rn);
    }
    RnPattern::parse(&tidy_code(text)?).map_err(|error| format!("is not a routing number: {error}"))
}

pub fn parse_cic(text: &[u8]) -> Result<Code, String> {
    Code::parse(tidy_code(text)?).map_err(|error| format!("is not a carrier identification code: {error}"))
}

fn tidy_code(text: &[u8]) -> Result<ArrayVec<u8, 64>, String> {
    let is_whole = |code: &[u8]| {
        let number = code.strip_prefix(b"+").and_then(Number::from_digits);
        number.is_some_and(|number| DialPlan::allows(&number))
    };
    let joined = tidy(text)?;
    let is_two = |place: Break| {
        place.has_like_sides(5)
            || !is_whole(&joined) && tidy(place.head.as_bytes()).is_ok_and(|head| is_whole(&head))
    };
    match breaks(unwrapped(&String::from_utf8_lossy(text)), |c| c.is_ascii_hexdigit()).any(is_two) {
        true => Err("looks like two codes or a range of them, and a row has one".to_owned()),
        false => Ok(joined),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn typed_forms_are_one_number() {
        for text in [
            "+44 7700 900123",
            "+44 (0)7700-900.123",
            "(07700) 900123",
            "0044 7700 900123",
            "+44\u{a0}7700\u{2011}900123",
            "'+447700900123",
            "=\"447700900123\"",
            "447700900123.0",
            "447,700,900,123",
            "4.47700900123E+11",
            "TEL:+44-7700-900123",
            "+44 07700 900123",
        ] {
            let number = parse_number(text.as_bytes(), DialPlan::for_country("GB"));
            assert_eq!(number.map(|n| n.to_string()).as_deref(), Ok("+447700900123"), "{text}");
        }
    }

    #[test]
    fn marks_that_can_mean_something_are_never_just_dropped() {
        let read = |text: &str, country| {
            read_span(text.as_bytes(), &mut DialPlan::for_country(country)).map(|(first, last)| {
                format!("{first} {}", last.map(|last| last.to_string()).unwrap_or_default())
            })
        };
        for text in [
            "+447700900100-199",
            "07700 900100 \u{2013} 99",
            "07700-900100-900199",
            "+447700900100..+447700900199",
            "07700900100 to 07700900199",
            "+44 7700 900 1xx",
        ] {
            assert_eq!(read(text, "GB").as_deref(), Ok("+447700900100 +447700900199"), "{text}");
        }
        for text in [
            "+447700900199-100",
            "+447700900100 199",
            "+447700900100,199",
            "+447700900100.5",
            "+4477009001..",
        ] {
            assert!(read(text, "GB").is_err(), "{text}");
        }
        assert!(read("030 1234560-9", "DE").unwrap_err().contains("or the range"));
        assert_eq!(read("(202) 555-0143", "US").as_deref(), Ok("+12025550143 "));
        for text in ["+44770090-99", "+4477009(0-4)", "7700-7709"] {
            assert!(parse_prefix(text.as_bytes(), None).unwrap_err().contains("range of prefixes"), "{text}");
        }
        assert_eq!(parse_prefix(b"+1201-555", None).unwrap().to_string(), "+1201555");
        assert!(parse_rn(b"500123-500129").is_err() && parse_rn(b"+447992000100 199").is_err());
        assert_eq!(parse_rn(b"+1-202-555-0000").unwrap().as_bytes(), b"+12025550000");
    }

    #[test]
    fn what_cannot_be_known_is_refused_with_its_cure() {
        for (text, cure) in [
            ("4.47701E+11", "spreadsheet"),
            ("4,47701E+11", "spreadsheet"),
            ("07700900123", "--country"),
            ("+", "no digits"),
            ("+4477009001234567", "15 digits"),
            ("+44 77OO", "not a number"),
        ] {
            assert!(parse_number(text.as_bytes(), None).unwrap_err().contains(cure), "{text}");
        }
        assert!(parse_rn(b"4.47992E+11").unwrap_err().contains("spreadsheet"));
        assert_eq!(parse_rn(b"5E12").unwrap().as_bytes(), b"5E12");
        assert_eq!(parse_rn(b"500123.0").unwrap().as_bytes(), b"500123");
    }
}
