//! What the user says about a file's format, as flags or as the keys of a `[[feed]]`.

use std::sync::Arc;

use encoding_rs::Encoding;

use super::zones::parse_time_zone;
use super::{DateOrder, Format, layout_names};
use crate::number::DialPlan;
use crate::route::Policy;

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Format")]
pub struct FormatOptions {
    /// The country of numbers in national form, such as GB [default: the configuration's]
    #[arg(long, value_name = "CC")]
    pub country: Option<String>,
    #[arg(long, value_name = "NAME", help = format!("A known layout: {}", layout_names().join(", ")))]
    pub layout: Option<String>,
    /// Fill a field from text and columns, by position from 1 or by header: 'number=+44{1}*'. {3:04} pads with zeros
    #[arg(long, value_name = "FIELD=TEMPLATE")]
    pub map: Vec<String>,
    /// Read only rows with this value, or with != only those without; values for one column are alternatives
    #[arg(long = "where", value_name = "COLUMN=VALUE")]
    pub filters: Vec<String>,
    /// Replace one value of a field with another: action:D=delete
    #[arg(long, value_name = "FIELD:FROM=TO")]
    pub value: Vec<String>,
    /// How to read a date such as 01/02/2027
    #[arg(long, value_name = "ORDER")]
    pub date_order: Option<DateOrder>,
    /// The zone of times that name none, such as Europe/London or +03:00 [default: UTC]
    #[arg(long, value_name = "ZONE", allow_hyphen_values = true)]
    pub time_zone: Option<String>,
    /// A workbook's sheet, by name or by position from 1 [default: the one that holds a table]
    #[arg(long, value_name = "SHEET")]
    pub sheet: Option<String>,
    /// The delimiter, one punctuation mark or `tab` [default: detected]
    #[arg(long, value_name = "CHAR")]
    pub delimiter: Option<String>,
    /// The encoding, such as windows-1251 [default: detected]
    #[arg(long, value_name = "NAME")]
    pub encoding: Option<String>,
}

#[derive(Debug, thiserror::Error)]
#[error("{key} {value:?}: {reason}")]
pub struct OptionError {
    /// As a `[[feed]]` spells it.
    pub key: &'static str,
    pub value: String,
    pub reason: String,
}

impl FormatOptions {
    /// With no `policy`, nothing is taken from a configuration.
    pub fn format(&self, policy: Option<&Arc<Policy>>) -> Result<Format, OptionError> {
        let mut format = optional("layout", &self.layout, Format::layout)?.unwrap_or_default();
        let country = optional("country", &self.country, parse_country)?;
        format.is_international &= country.is_none();
        format.country = country.or(format.country);
        format.date_order = self.date_order.or(format.date_order);
        format.time_zone = optional("time_zone", &self.time_zone, parse_time_zone)?.or(format.time_zone);
        format.delimiter = optional("delimiter", &self.delimiter, parse_delimiter)?.or(format.delimiter);
        format.encoding = optional("encoding", &self.encoding, parse_encoding)?;
        format.sheet.clone_from(&self.sheet);
        self.map.iter().try_for_each(|map| read("map", map, |map| format.add_map(map)))?;
        self.filters
            .iter()
            .try_for_each(|filter| read("where", filter, |filter| format.add_filter(filter)))?;
        self.value.iter().try_for_each(|value| read("value", value, |value| format.add_value(value)))?;
        Ok(match policy {
            Some(policy) => format.with_policy(policy),
            None => format,
        })
    }

    /// It differs for options that give other rows. Published changes are recognised by it, so it never changes for
    /// the same options.
    pub fn fingerprint(&self, skips_bad_rows: bool) -> String {
        let country = self.country.as_deref().and_then(DialPlan::for_country).map(|plan| plan.country);
        let delimiter = self.delimiter.as_deref().and_then(|text| parse_delimiter(text).ok());
        let encoding =
            self.encoding.as_deref().and_then(|name| parse_encoding(name).ok()).map(Encoding::name);
        let Self { layout, map, filters, date_order, value, time_zone, sheet, .. } = self;
        let usual = (country, layout, map, filters, date_order, delimiter, encoding, skips_bad_rows);
        match value.is_empty() && time_zone.is_none() && sheet.is_none() {
            true => format!("{usual:?}"),
            false => format!("{:?}", (usual, value, time_zone, sheet)),
        }
    }
}

fn read<T>(
    key: &'static str,
    value: &str,
    parse: impl FnOnce(&str) -> Result<T, String>,
) -> Result<T, OptionError> {
    parse(value).map_err(|reason| OptionError { key, value: value.to_owned(), reason })
}

fn optional<T>(
    key: &'static str,
    value: &Option<String>,
    parse: fn(&str) -> Result<T, String>,
) -> Result<Option<T>, OptionError> {
    value.as_deref().map(|value| read(key, value, parse)).transpose()
}

pub fn parse_country(text: &str) -> Result<&'static DialPlan, String> {
    let hint = if text.eq_ignore_ascii_case("UK") {
        "the United Kingdom is GB"
    } else {
        "use a code such as GB or US"
    };
    DialPlan::for_country(text).ok_or_else(|| format!("it is not an ISO 3166 country code; {hint}"))
}

fn parse_delimiter(text: &str) -> Result<u8, String> {
    match text.as_bytes() {
        b"tab" | b"\\t" | b"\t" => Ok(b'\t'),
        &[mark] if mark.is_ascii_punctuation() && mark != b'"' => Ok(mark),
        _ => Err("give one punctuation mark, or `tab`".to_owned()),
    }
}

fn parse_encoding(name: &str) -> Result<&'static Encoding, String> {
    let find = |label: &str| Encoding::for_label_no_replacement(label.as_bytes());
    find(name)
        .or_else(|| find(&name.replace('-', "")))
        .ok_or_else(|| "give a name such as utf-8, utf-16le or windows-1252".to_owned())
}
