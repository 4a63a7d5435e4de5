//! The time zone at the end of a date, and the moment that a local time stands for in it.

use jiff::civil::DateTime;
use jiff::tz::{AmbiguousOffset, Offset, TimeZone};

use crate::snapshot::Timestamp;
use crate::store::DATE_HORIZON_SECONDS;

/// In minutes east of UTC. Those of several zones, such as CST and IST, need `--time-zone`.
const ABBREVIATIONS: [(&str, i32); 27] = [
    ("z", 0),
    ("utc", 0),
    ("gmt", 0),
    ("wet", 0),
    ("west", 60),
    ("bst", 60),
    ("cet", 60),
    ("mez", 60),
    ("cest", 120),
    ("mesz", 120),
    ("eet", 120),
    ("sast", 120),
    ("eest", 180),
    ("msk", 180),
    ("awst", 480),
    ("jst", 540),
    ("kst", 540),
    ("aest", 600),
    ("aedt", 660),
    ("brt", -180),
    ("edt", -240),
    ("est", -300),
    ("cdt", -300),
    ("mdt", -360),
    ("mst", -420),
    ("pdt", -420),
    ("pst", -480),
];

/// An IANA name, or an offset.
pub fn parse_time_zone(text: &str) -> Result<TimeZone, String> {
    if let Some(offset) = parse_offset(text) {
        return Ok(TimeZone::fixed(offset));
    }
    TimeZone::get(text).map_err(|_| match jiff::tz::db().is_definitively_empty() {
        true => "this host has no time zone database; install tzdata".to_owned(),
        false => "give a time zone such as Europe/London, or an offset such as +03:00".to_owned(),
    })
}

/// What a date says of its zone.
#[derive(Debug, Default)]
pub struct StatedZone<'a> {
    offset: Option<Offset>,
    abbreviation: Option<&'a str>,
    name: Option<&'a str>,
}

impl<'a> StatedZone<'a> {
    /// Takes it off the end of a date in lower case.
    pub fn split(text: &'a str) -> (&'a str, Self) {
        let mut zone = Self::default();
        let is_name = |name: &str| name.starts_with(char::is_alphabetic) && !name.ends_with(char::is_numeric);
        let bracketed = text.strip_suffix(']').and_then(|text| text.rsplit_once('['));
        let named = text.rsplit_once(' ').filter(|(_, name)| is_name(name) && name.contains('/'));
        let mut rest = text;
        if let Some((before, name)) = bracketed.or(named) {
            (rest, zone.name) = (before.trim_end(), Some(name));
        }
        // A dash is a sign only after a blank or a time; otherwise it is part of the date.
        let is_sign = |&at: &usize| {
            rest[at..].starts_with('+') || rest[..at].ends_with(' ') || rest[..at].contains(':')
        };
        if let Some(at) = rest.rfind(['+', '-']).filter(is_sign)
            && let Some(offset) = parse_offset(&rest[at..])
        {
            (rest, zone.offset) = (rest[..at].trim_end(), Some(offset));
        }
        let (before, letters) = rest.split_at(rest.trim_end_matches(|c: char| c.is_ascii_alphabetic()).len());
        if (1..=5).contains(&letters.len()) && !matches!(letters, "am" | "pm") && !before.is_empty() {
            (rest, zone.abbreviation) = (before.trim_end(), Some(letters));
        }
        (rest, zone)
    }

    /// `usual` is the zone of a time that states none.
    pub fn moment_of(&self, time: DateTime, usual: Option<&TimeZone>) -> Result<Timestamp, String> {
        let named = self.name.map(parse_time_zone).transpose();
        let named = named.map_err(|reason| format!("has an unknown time zone; {reason}"))?;
        let zone = named.as_ref().or(usual);
        let offset = match (self.offset, self.abbreviation, zone) {
            (Some(offset), ..) => offset,
            (None, Some(abbreviation), _) => offset_of(abbreviation, time, zone)?,
            (None, None, Some(zone)) => return local_moment(time, zone),
            (None, None, None) => Offset::UTC,
        };
        // "No end" is often written as the last day of 9999, which is past the end of the timeline.
        let moment = offset.to_timestamp(time).unwrap_or(jiff::Timestamp::MAX);
        // RFC 9557 section 2.2: Z says nothing of the local offset.
        if named.is_some_and(|named| named.to_offset(moment) != offset) && self.abbreviation != Some("z") {
            return Err("has an offset that its time zone does not have on that day".to_owned());
        }
        Ok(moment.as_second())
    }
}

fn parse_offset(text: &str) -> Option<Offset> {
    let digits = text.strip_prefix(['+', '-'])?.replacen(':', "", 1);
    let (hours, minutes) =
        digits.split_at_checked(if digits.len() > 2 { digits.len() - 2 } else { digits.len() })?;
    let minutes: u8 =
        if minutes.is_empty() { 0 } else { minutes.parse().ok().filter(|&minutes| minutes < 60)? };
    let seconds = i32::from(hours.parse::<u8>().ok()?) * 3600 + i32::from(minutes) * 60;
    Offset::from_seconds(if text.starts_with('-') { -seconds } else { seconds }).ok()
}

fn offset_of(abbreviation: &str, time: DateTime, zone: Option<&TimeZone>) -> Result<Offset, String> {
    let of_zone = zone.into_iter().flat_map(|zone| {
        let readings = zone.to_ambiguous_timestamp(time);
        [readings.earlier(), readings.later()].into_iter().flatten().map(|moment| zone.to_offset_info(moment))
    });
    let mut of_zone = of_zone.filter(|info| info.abbreviation().eq_ignore_ascii_case(abbreviation));
    let listed = ABBREVIATIONS.iter().find(|(known, _)| *known == abbreviation);
    (of_zone.next().map(|info| info.offset()))
        .or_else(|| Offset::from_seconds(listed?.1 * 60).ok())
        .ok_or_else(|| {
            format!(
                "ends in {}, which is no one time zone; write an offset, or name the zone with --time-zone",
                abbreviation.to_ascii_uppercase()
            )
        })
}

fn local_moment(time: DateTime, zone: &TimeZone) -> Result<Timestamp, String> {
    let readings = zone.to_ambiguous_timestamp(time);
    let moment = readings.compatible().unwrap_or(jiff::Timestamp::MAX).as_second();
    // An hour makes no difference to a date that is too old to be stored.
    let matters = || moment > jiff::Timestamp::now().as_second() - DATE_HORIZON_SECONDS;
    match readings.offset() {
        AmbiguousOffset::Fold { before, after } if matters() => {
            Err(format!("comes twice as the clocks go back, at {before} and at {after}; add the offset"))
        }
        // Where the clocks change at midnight, the day starts an hour later.
        AmbiguousOffset::Gap { .. } if matters() && time.time() != jiff::civil::Time::midnight() => {
            Err("does not exist in its time zone, where the clocks go forward then".to_owned())
        }
        _ => Ok(moment),
    }
}
