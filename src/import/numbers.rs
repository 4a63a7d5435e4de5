//! Numbers and codes as people and spreadsheets write them.

use arrayvec::ArrayVec;

use crate::number::{Code, DialPlan, MAX_DIGITS, Number, RnPattern};

const LOST_DIGITS: &str = "has lost digits to a spreadsheet; format the column as text and export it again";

/// Reads a whole number.
#[inline]
pub fn parse_number(text: &[u8], plan: Option<&DialPlan>) -> Result<Number, String> {
    parse(text, plan, DialPlan::number)
}

/// Reads the leading digits of numbers, without the `*`.
pub fn parse_prefix(text: &[u8], plan: Option<&DialPlan>) -> Result<Number, String> {
    parse(text, plan, DialPlan::prefix)
}

#[inline]
fn parse(
    text: &[u8],
    plan: Option<&DialPlan>,
    read: fn(&DialPlan, &[u8]) -> Option<Number>,
) -> Result<Number, String> {
    if let [b'+', digits @ ..] = text
        && digits.first() != Some(&b'0')
        && let Some(number) = Number::from_digits(digits)
    {
        return Ok(number);
    }
    let tidy = tidy(text)?;
    let (has_plus, digits) = tidy.strip_prefix(b"+").map_or((false, &tidy[..]), |digits| (true, digits));
    if digits.is_empty() {
        return Err("has no digits; a row never matches every call".to_owned());
    }
    if !digits.iter().all(u8::is_ascii_digit) {
        return Err("is not a number; write digits, with a * at the end for a prefix".to_owned());
    }
    let number = match plan {
        Some(plan) if !has_plus => read(plan, digits),
        None if !has_plus => Number::from_digits(digits.strip_prefix(b"00").unwrap_or(digits)),
        _ => Number::from_digits(digits),
    };
    match number {
        None if digits.len() < 4 => Err("is only a dialling prefix".to_owned()),
        None => Err(format!("has more than {MAX_DIGITS} digits as an international number")),
        Some(number) if number.digits()[0] != b'0' => Ok(number),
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
    // Only a value with a dot can be a spreadsheet's work, and most have none.
    if !text.contains(&b'.')
        && let Ok(rn) = RnPattern::parse(text)
    {
        return Ok(rn);
    }
    RnPattern::parse(&tidy(text)?).map_err(|error| format!("is not a routing number: {error}"))
}

pub fn parse_cic(text: &[u8]) -> Result<Code, String> {
    Code::parse(tidy(text)?).map_err(|error| format!("is not a carrier identification code: {error}"))
}

/// Takes off what is only presentation, and refuses what a spreadsheet has rounded.
fn tidy(text: &[u8]) -> Result<ArrayVec<u8, 64>, String> {
    if let Ok(plain) = ArrayVec::try_from(text)
        && text.iter().all(u8::is_ascii_digit)
    {
        return Ok(plain);
    }
    let text = String::from_utf8_lossy(text);
    // `="0123"` and `'0123` are the two ways to make a spreadsheet keep a number as text.
    let mut text = text.strip_prefix("=\"").unwrap_or(&text).trim_matches(['"', '\'', ' ']).to_owned();
    if let Some((mantissa, exponent)) = split_scientific(&text) {
        text = mantissa.replace(['.', ','], "");
        if text.trim_start_matches('+').len() != exponent + 1 {
            return Err(LOST_DIGITS.to_owned());
        }
    } else if let Some((whole, zeros)) = text.split_once(['.', ','])
        && matches!(zeros, "0" | "00")
        && whole.trim_start_matches('+').bytes().all(|byte| byte.is_ascii_digit())
    {
        text.truncate(whole.len());
    } else if text.split(',').skip(1).all(|thousands| thousands.len() == 3) {
        text = text.replace(',', "");
    }
    // In +44 (0)20 the 0 is dialled only from inside the country.
    if text.starts_with('+') || text.starts_with("00") {
        text = text.replacen("(0)", "", 1);
    }

    let is_decoration = |c: char| {
        c.is_whitespace()
            || matches!(c, '-' | '.' | '(' | ')' | '\u{200b}'..='\u{2015}' | '\u{202a}'..='\u{202e}' | '\u{2212}')
    };
    let mut tidy = ArrayVec::new();
    for character in text.chars().filter(|&character| !is_decoration(character)) {
        tidy.try_push(u8::try_from(character).unwrap_or(b'?')).map_err(|_| "is far too long".to_owned())?;
    }
    Ok(tidy)
}

/// The parts of `4.47701E+11`. Without a point or a sign, `5E12` is a hex code.
fn split_scientific(text: &str) -> Option<(&str, usize)> {
    let (mantissa, exponent) = text.split_once(['E', 'e'])?;
    let is_decimal = mantissa.bytes().all(|byte| byte.is_ascii_digit() || b"+.,".contains(&byte));
    let is_marked = mantissa.contains(['.', ',']) || exponent.starts_with('+');
    Some((mantissa, usize::from(exponent.parse::<u8>().ok()?))).filter(|_| is_decimal && is_marked)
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
        ] {
            let number = parse_number(text.as_bytes(), DialPlan::for_country("GB"));
            assert_eq!(number.map(|n| n.to_string()).as_deref(), Ok("+447700900123"), "{text}");
        }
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
