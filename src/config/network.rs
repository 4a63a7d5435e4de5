//! The `[network]` table: this carrier's country, numbers and routing numbers, and when it dips.

use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::problem::{Problem, problem};
use super::values::{CodeValue, Country, NumberPrefix, codes, digits, parse_duration, text_value};
use crate::number::Number;
use crate::route::{Network, QueryPolicy};
use crate::snapshot::{ListName, Timestamp};
use crate::store::DATE_HORIZON_SECONDS;

const DEFAULT_LEARN_INTERVAL: Duration = Duration::from_secs(300);
const DEFAULT_PORTING_WINDOW_SECONDS: i64 = 24 * 3600;
/// Emergency numbers beyond 112 and 911, which count everywhere (3GPP TS 22.101).
const NATIONAL_EMERGENCY_NUMBERS: &[(&str, &[&str])] = &[
    ("AU", &["000", "106"]),
    ("BR", &["190", "192", "193"]),
    ("DE", &["110"]),
    ("FR", &["15", "17", "18", "114"]),
    ("GB", &["999"]),
    ("IE", &["999"]),
    ("JP", &["110", "118", "119"]),
    ("NZ", &["111"]),
    ("RU", &["101", "102", "103", "104"]),
    ("TW", &["110", "119"]),
];

text_value!(ShortNumber(Vec<u8>) = parse_short_number);
text_value!(PortingWindow(Duration) = parse_porting_window);
text_value!(LearnInterval(Duration) = |text| parse_duration(text, "1s", "24h"));

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NetworkKeys {
    country: Option<Country>,
    rn: Vec<CodeValue>,
    rn_is_number: bool,
    cic: Vec<CodeValue>,
    ranges: Vec<NumberPrefix>,
    #[serde(rename = "override")]
    override_list: Option<ListName>,
    covers: Option<Vec<NumberPrefix>>,
    emergency: Option<Vec<ShortNumber>>,
    porting_window: Option<PortingWindow>,
    query: QueryPolicy,
    release_code: Option<Spanned<u16>>,
    learn_interval: Option<LearnInterval>,
}

pub fn compile(keys: NetworkKeys) -> Result<Network, Problem> {
    if let Some(code) = keys.release_code.as_ref().filter(|code| !matches!(code.get_ref(), 380 | 404 | 410)) {
        return Err(problem(code, "release_code must be 380, 404 or 410"));
    }
    let plan = keys.country.map(|country| country.0);
    let national = NATIONAL_EMERGENCY_NUMBERS
        .iter()
        .filter(|(country, _)| plan.is_some_and(|plan| plan.country == *country));
    let default_emergency = ["112", "911"].iter().chain(national.flat_map(|(_, numbers)| *numbers));
    Ok(Network {
        plan,
        has_stated_covers: keys.covers.is_some(),
        learn_interval: keys.learn_interval.map_or(DEFAULT_LEARN_INTERVAL, |interval| interval.0),
        query: keys.query,
        release_code: keys.release_code.map(Spanned::into_inner),
        own_rns: codes(&keys.rn, plan),
        own_cics: codes(&keys.cic, plan),
        rn_is_number: keys.rn_is_number,
        ranges: digits(&keys.ranges),
        override_list: keys.override_list,
        covers: keys
            .covers
            .as_deref()
            .map(digits)
            .or_else(|| plan.map(|plan| [plan.code].into_iter().collect())),
        emergency: match keys.emergency {
            Some(numbers) => numbers.into_iter().map(|number| number.0).collect(),
            None => default_emergency.map(|number| number.as_bytes().to_vec()).collect(),
        },
        porting_window: keys
            .porting_window
            .map_or(DEFAULT_PORTING_WINDOW_SECONDS, |window| window.0.as_secs() as Timestamp),
    })
}

fn parse_short_number(text: &str) -> Result<Vec<u8>, String> {
    let number =
        Number::from_digits(text.as_bytes()).ok_or("write the digits as they are dialled, as in 112")?;
    Ok(number.digits().to_vec())
}

fn parse_porting_window(text: &str) -> Result<Duration, String> {
    parse_duration(text, "0s", &format!("{}d", DATE_HORIZON_SECONDS / 86_400))
}
