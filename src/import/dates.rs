//! Dates and times in the spellings that operators' files use. A date that can be
//! read two ways is refused, never guessed.

use jiff::civil::DateTime;
use jiff::tz::TimeZone;

use super::zones::StatedZone;
use crate::snapshot::Timestamp;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum DateOrder {
    /// 31/12/2027
    Dmy,
    /// 12/31/2027
    Mdy,
}

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
pub const AMBIGUOUS: &str = "is ambiguous; say which comes first with --date-order dmy or mdy";
const NOT_A_DATE: &str = "is not a date; write it as 2027-01-31 or 2027-01-31T09:00:00Z";

/// Reads a date with an optional time and zone; UTC unless it says otherwise.
pub fn parse_time(text: &str, order: Option<DateOrder>) -> Result<Timestamp, String> {
    parse_local_time(text, None, &mut |evident| order.or(evident).ok_or_else(|| AMBIGUOUS.to_owned()))
}

/// Says whether the day or the month comes first, given the order that the date itself shows, if it shows one.
pub type OrderOf<'a> = &'a mut dyn FnMut(Option<DateOrder>) -> Result<DateOrder, String>;

/// `usual_zone` is that of a time that names none.
pub fn parse_local_time(
    text: &str,
    usual_zone: Option<&TimeZone>,
    order: OrderOf,
) -> Result<Timestamp, String> {
    let text = text.trim_matches(['"', '\'', ' ']).replace(char::is_whitespace, " ").to_ascii_lowercase();
    let (text, zone) = StatedZone::split(text.trim());
    let (date, time) = split_time(text);
    let (year, month, day) = parse_date(date, order)?;
    let (hour, minute, second) = parse_clock(time).ok_or(NOT_A_DATE)?;
    let civil = DateTime::new(year, month, day, hour, minute, second, 0)
        .map_err(|_| "is not a day and time that exists")?;
    zone.moment_of(civil, usual_zone)
}

/// Whether a cell holds a date, whichever day that is.
pub fn is_date(cell: &[u8]) -> bool {
    let any_order = &mut |evident: Option<DateOrder>| Ok(evident.unwrap_or(DateOrder::Dmy));
    parse_local_time(&String::from_utf8_lossy(cell), None, any_order).is_ok()
}

fn split_time(text: &str) -> (&str, &str) {
    let is_compact = text.bytes().take_while(u8::is_ascii_digit).count() >= 8;
    let time_starts = match text.find(':') {
        _ if is_compact => 8,
        Some(colon) => text[..colon].trim_end_matches(|c: char| c.is_ascii_digit()).len(),
        None => text.len(),
    };
    (
        text[..time_starts].trim_end_matches([' ', ',', 't']),
        text[time_starts..].trim_start_matches([' ', 't']),
    )
}

fn parse_date(text: &str, order: OrderOf) -> Result<(i16, i8, i8), String> {
    let is_digits = text.bytes().all(|byte| byte.is_ascii_digit());
    let words: Vec<&str> = match text.len() {
        8 if is_digits => vec![&text[..4], &text[4..6], &text[6..]],
        5 if is_digits => {
            return Err("looks like a spreadsheet's day count; format the column as a date".to_owned());
        }
        _ => text.split(['-', '/', '.', ',', ' ']).filter(|word| !word.is_empty()).collect(),
    };
    let month_named = |word: &str| {
        (1..).zip(MONTHS).find(|(_, name)| word.len() >= 3 && name.starts_with(word)).map(|m| m.0)
    };
    let number = |word: &str| word.parse::<i8>().map_err(|_| NOT_A_DATE);
    let (year, month, day) = match words[..] {
        [year, month, day] if year.len() == 4 && month_named(year).is_none() => {
            (year, month_named(month).map_or_else(|| number(month), Ok)?, number(day)?)
        }
        [_, _, year] if year.len() == 2 => {
            return Err("has a two-digit year; write the year in full".to_owned());
        }
        [first, second, year] if year.len() == 4 => match (month_named(first), month_named(second)) {
            (Some(month), _) => (year, month, number(second)?),
            (_, Some(month)) => (year, month, number(first)?),
            _ if number(first)? == number(second)? => (year, number(first)?, number(second)?),
            _ => {
                let (first, second) = (number(first)?, number(second)?);
                // No country writes the month first with dots.
                let evident = (first > 12 || text.contains('.')).then_some(DateOrder::Dmy);
                match order(evident.or((second > 12).then_some(DateOrder::Mdy)))? {
                    DateOrder::Dmy => (year, second, first),
                    DateOrder::Mdy => (year, first, second),
                }
            }
        },
        _ => return Err(NOT_A_DATE.to_owned()),
    };
    Ok((year.parse().ok().filter(|year| (1900..=9999).contains(year)).ok_or(NOT_A_DATE)?, month, day))
}

fn parse_clock(text: &str) -> Option<(i8, i8, i8)> {
    let (clock, is_pm) = match (text.strip_suffix("am"), text.strip_suffix("pm")) {
        (Some(clock), _) => (clock, Some(false)),
        (_, Some(clock)) => (clock, Some(true)),
        _ => (text, None),
    };
    let (clock, fraction) = clock.trim_end().split_once('.').unwrap_or((clock.trim_end(), ""));
    let parts: Vec<&str> = match clock.len() {
        0 => vec!["0", "0"],
        4 | 6 if !clock.contains(':') => {
            (0..clock.len()).step_by(2).map(|at| clock.get(at..at + 2)).collect::<Option<_>>()?
        }
        _ => clock.split(':').collect(),
    };
    let (hour, minute, second) =
        match parts.iter().map(|part| part.parse().ok()).collect::<Option<Vec<i8>>>()?[..] {
            [hour, minute] => (hour, minute, 0),
            [hour, minute, second] if fraction.bytes().all(|byte| byte.is_ascii_digit()) => {
                (hour, minute, second)
            }
            _ => return None,
        };
    match is_pm {
        None => Some((hour, minute, second)),
        Some(is_pm) => {
            (1..=12).contains(&hour).then_some((hour % 12 + if is_pm { 12 } else { 0 }, minute, second))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str, order: Option<DateOrder>) -> Result<String, String> {
        parse_time(text, order).map(|time| jiff::Timestamp::from_second(time).unwrap().to_string())
    }

    #[test]
    fn spellings_of_one_moment() {
        for text in [
            "2027-08-15T14:30:00Z",
            "2027-08-15 14:30",
            "2027-08-15 14:30:00.250 UTC",
            "2027-08-15 14:30:00 +0000",
            "2027-08-15T17:30:00+03:00",
            "2027-08-15T11:30:00-03",
            "20270815143000",
            "20270815T143000Z",
            "2027/8/15 2:30 PM",
            "15/08/2027 11:30:00 -03:00",
            "8/15/2027 14:30",
            "15.08.2027 14:30",
            "15-Aug-2027 14:30",
            "August 15, 2027 14:30",
            "15\u{a0}Aug\u{a0}2027\u{202f}2:30\u{202f}PM",
            "2027-08-15 16:30 CEST",
            "2027-08-15 17:30 GMT+3",
            "2027-08-15 15:30 Europe/London",
            "2027-08-15 10:30 America/Port-au-Prince",
            "2027-08-15T10:30:00-04:00[America/New_York]",
        ] {
            assert_eq!(read(text, None).as_deref(), Ok("2027-08-15T14:30:00Z"), "{text}");
        }
        assert!(read("9999-12-31 23:59:59", None).unwrap().starts_with("9999"));
    }

    #[test]
    fn an_ambiguous_date_needs_its_order() {
        assert!(read("01/02/2027", None).unwrap_err().contains("--date-order"));
        assert_eq!(read("01/02/2027", Some(DateOrder::Dmy)).unwrap(), "2027-02-01T00:00:00Z");
        assert_eq!(read("01/02/2027", Some(DateOrder::Mdy)).unwrap(), "2027-01-02T00:00:00Z");
        assert!(read("15/08/2027", Some(DateOrder::Mdy)).is_err());
    }

    #[test]
    fn nonsense_is_refused() {
        for text in [
            "",
            "soon",
            "2027-02-30",
            "15/08/27",
            "46614",
            "1818340200",
            "2027-08-15 25:00",
            "2027-08-15 14:30 CST",
            "2027-08-15 14:30 Europe/Atlantis",
            "2027-08-15T14:30+05:00[Europe/London]",
            "2090-03-26 01:30 Europe/London",
            "2090-10-29 01:30 Europe/London",
            "é:é",
            "12345678é",
        ] {
            assert!(read(text, None).is_err(), "{text}");
        }
    }
}
