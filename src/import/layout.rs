//! The formats that `--layout` names, from `layouts.toml`.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::format::{ColumnRules, Cue, Filter, parse_filter, parse_map, parse_value};
use super::zones::parse_time_zone;
use super::{DateOrder, Format};
use crate::number::DialPlan;

const LAYOUTS: &str = include_str!("layouts.toml");

/// The head of `layouts.toml` describes each key.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Layout {
    country: Option<String>,
    international: bool,
    prefix_digits: Option<usize>,
    date_order: Option<DateOrder>,
    time_zone: Option<String>,
    delimiter: Option<char>,
    columns: Vec<String>,
    map: Vec<String>,
    map_if_present: Vec<String>,
    #[serde(rename = "where")]
    filters: Vec<String>,
    value: Vec<String>,
    row_count: Option<String>,
    rows_in: Option<String>,
    instead: Vec<(Cue, String)>,
}

fn layouts() -> Result<BTreeMap<String, Layout>, String> {
    toml::from_str(LAYOUTS).map_err(|error| error.to_string())
}

pub fn layout_names() -> Vec<String> {
    layouts().unwrap_or_default().into_keys().collect()
}

impl Format {
    pub fn layout(name: &str) -> Result<Self, String> {
        let (layouts, name) = (layouts()?, name.to_ascii_lowercase());
        let find = |name: &str| {
            layouts.get(name).ok_or_else(|| format!("the layouts are {}", layout_names().join(", ")))
        };
        let layout = find(&name)?;
        let other_kind = |(cue, name): &(Cue, String)| Ok((cue.clone(), find(name)?.rules(name)?));
        Ok(Self {
            country: layout.country.as_deref().and_then(DialPlan::for_country),
            is_international: layout.international,
            prefix_digits: layout.prefix_digits,
            date_order: layout.date_order,
            time_zone: layout.time_zone.as_deref().map(parse_time_zone).transpose()?,
            delimiter: layout.delimiter.map(|mark| mark as u8),
            columns: layout.rules(&name)?,
            other_kinds: layout.instead.iter().map(other_kind).collect::<Result<_, String>>()?,
            ..Self::default()
        })
    }
}

impl Layout {
    fn rules(&self, name: &str) -> Result<ColumnRules, String> {
        let maps = |maps: &[String]| maps.iter().map(|map| parse_map(map)).collect::<Result<_, _>>();
        let filter = |filter: &String| Ok(Filter { is_of_layout: true, ..parse_filter(filter)? });
        Ok(ColumnRules {
            is_for_a_list: false,
            maps: maps(&self.map)?,
            maps_if_present: maps(&self.map_if_present)?,
            filters: self.filters.iter().map(filter).collect::<Result<_, String>>()?,
            values: self.value.iter().map(|value| parse_value(value)).collect::<Result<_, _>>()?,
            headerless_columns: self.columns.clone(),
            row_count: self.row_count.clone(),
            rows_in: self.rows_in.clone(),
            layout: Some(name.to_owned()),
        })
    }
}
