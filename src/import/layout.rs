//! What the user says about a file's format, by flags or by naming a layout from `layouts.toml`.

use std::collections::BTreeMap;

use encoding_rs::Encoding;
use serde::Deserialize;

use super::DateOrder;
use super::template::{Column, Field, Template};
use crate::number::DialPlan;

const LAYOUTS: &str = include_str!("layouts.toml");

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Layout {
    country: Option<String>,
    date_order: Option<DateOrder>,
    /// The names of the columns in a file that has no header.
    #[serde(default)]
    columns: Vec<String>,
    map: Vec<String>,
    /// Mappings that apply only where the file has the column.
    #[serde(default)]
    map_if_present: Vec<String>,
    #[serde(default, rename = "where")]
    filters: Vec<String>,
}

/// Whatever is left unset is detected.
#[derive(Clone, Debug, Default)]
pub struct Format {
    pub country: Option<&'static DialPlan>,
    pub date_order: Option<DateOrder>,
    pub delimiter: Option<u8>,
    pub encoding: Option<&'static Encoding>,
    pub(super) maps: BTreeMap<Field, Template>,
    pub(super) maps_if_present: BTreeMap<Field, Template>,
    pub(super) filters: Vec<(Column, String)>,
    pub(super) headerless_columns: Vec<String>,
    /// A layout names every column that it wants; otherwise columns with Portway's names are read too.
    pub(super) is_layout: bool,
}

impl Format {
    pub fn layout(name: &str) -> Result<Self, String> {
        let mut layouts: BTreeMap<String, Layout> =
            toml::from_str(LAYOUTS).map_err(|error| error.to_string())?;
        let known = layouts.keys().cloned().collect::<Vec<_>>().join(", ");
        let layout = layouts.remove(&name.to_ascii_lowercase()).ok_or(format!("the layouts are {known}"))?;
        let mut format = Self {
            country: layout.country.as_deref().and_then(DialPlan::for_country),
            date_order: layout.date_order,
            maps: layout.map.iter().map(|map| parse_map(map)).collect::<Result<_, _>>()?,
            maps_if_present: layout
                .map_if_present
                .iter()
                .map(|map| parse_map(map))
                .collect::<Result<_, _>>()?,
            headerless_columns: layout.columns,
            is_layout: true,
            ..Self::default()
        };
        layout.filters.iter().try_for_each(|filter| format.add_filter(filter))?;
        Ok(format)
    }

    /// Takes `FIELD=TEMPLATE`, in place of any earlier template for the field.
    pub fn add_map(&mut self, map: &str) -> Result<(), String> {
        let (field, template) = parse_map(map)?;
        self.maps.insert(field, template);
        Ok(())
    }

    /// Takes `COLUMN=VALUE`. Values for one column are alternatives; different columns must all match.
    pub fn add_filter(&mut self, filter: &str) -> Result<(), String> {
        let (column, value) = filter.split_once('=').ok_or("write it as COLUMN=VALUE")?;
        let column = column.trim().trim_start_matches('{').trim_end_matches('}');
        self.filters.push((Column::parse(column)?, value.trim().to_owned()));
        Ok(())
    }
}

fn parse_map(map: &str) -> Result<(Field, Template), String> {
    let (name, template) =
        map.split_once('=').ok_or("write it as FIELD=TEMPLATE, such as 'number=+44{1}*'")?;
    let field = Field::named(name)
        .ok_or_else(|| format!("{name:?} is not a field; the fields are {}", Field::list()))?;
    Ok((field, Template::parse(template)?))
}
