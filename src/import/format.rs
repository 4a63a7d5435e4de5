//! What is known of a file before it is read. Whatever is left unset is detected.

use std::collections::BTreeMap;
use std::sync::Arc;

use encoding_rs::Encoding;
use jiff::tz::TimeZone;
use serde::Deserialize;

use super::DateOrder;
use super::template::{Column, Field, Template, plain_name};
use crate::number::DialPlan;
use crate::route::Policy;

#[derive(Clone, Debug, Default)]
pub struct Format {
    pub country: Option<&'static DialPlan>,
    pub date_order: Option<DateOrder>,
    pub delimiter: Option<u8>,
    pub encoding: Option<&'static Encoding>,
    /// Of times that name none; UTC by default.
    pub(super) time_zone: Option<TimeZone>,
    pub(super) sheet: Option<String>,
    /// The configuration's routes, which show an RN that is spelled in the wrong form.
    pub(super) policy: Option<Arc<Policy>>,
    /// `country` is the configuration's, and nobody has said that it is this file's.
    pub(super) is_country_assumed: bool,
    /// Numbers with no `+` start with their country code, unless they start with 0.
    pub(super) is_international: bool,
    /// A number of this many digits stands for all that start with it.
    pub(super) prefix_digits: Option<usize>,
    pub(super) columns: ColumnRules,
    /// The rules for a layout's other kinds of file. The first whose cue a file has takes the place of `columns`.
    pub(super) other_kinds: Vec<(Cue, ColumnRules)>,
}

/// How a file's columns become Portway's fields.
#[derive(Clone, Debug, Default)]
pub(super) struct ColumnRules {
    pub maps: BTreeMap<Field, Template>,
    pub maps_if_present: BTreeMap<Field, Template>,
    pub filters: Vec<Filter<Column>>,
    /// What a field's value is replaced with. The last that matches is used.
    pub values: Vec<(Field, String, String)>,
    pub headerless_columns: Vec<String>,
    /// The column in whose first row the file says how many rows it has.
    pub row_count: Option<String>,
    /// The XML element around the rows, which is there even on a day with none.
    pub rows_in: Option<String>,
    /// A layout names every column that it wants; otherwise columns with Portway's names are read too.
    pub layout: Option<String>,
    pub is_for_a_list: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Filter<C> {
    pub column: C,
    pub value: String,
    /// It leaves the matching rows out, rather than the others.
    pub excludes: bool,
    pub is_of_layout: bool,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Cue {
    /// Part of the file's name.
    File(String),
    /// A name in its header.
    Column(String),
}

impl Format {
    /// Portway's own columns, read by a configuration.
    pub fn for_policy(policy: &Arc<Policy>) -> Self {
        Self::default().with_policy(policy)
    }

    pub(super) fn with_policy(self, policy: &Arc<Policy>) -> Self {
        Self {
            is_country_assumed: self.country.is_none(),
            country: self.country.or(policy.network.plan),
            policy: Some(Arc::clone(policy)),
            ..self
        }
    }

    /// Takes `FIELD=TEMPLATE`, in place of any earlier template for the field.
    pub fn add_map(&mut self, map: &str) -> Result<(), String> {
        let (field, template) = parse_map(map)?;
        self.change_rules(|rules| drop(rules.maps.insert(field, template.clone())));
        Ok(())
    }

    /// Takes `COLUMN=VALUE` or `COLUMN!=VALUE`.
    pub fn add_filter(&mut self, filter: &str) -> Result<(), String> {
        let filter = parse_filter(filter)?;
        self.change_rules(|rules| rules.filters.push(filter.clone()));
        Ok(())
    }

    /// Takes `FIELD:FROM=TO`.
    pub fn add_value(&mut self, value: &str) -> Result<(), String> {
        let value = parse_value(value)?;
        self.change_rules(|rules| rules.values.push(value.clone()));
        Ok(())
    }

    fn change_rules(&mut self, change: impl FnMut(&mut ColumnRules)) {
        self.other_kinds.iter_mut().map(|(_, rules)| rules).chain([&mut self.columns]).for_each(change);
    }

    /// `names` are the file's own and those inside its archives.
    pub(super) fn rules_for(&self, names: &[String], has_column: impl Fn(&str) -> bool) -> &ColumnRules {
        let is_in = |name: &String, part: &str| {
            plain_name(name.rsplit('/').next().unwrap_or(name).as_bytes())
                .contains(&plain_name(part.as_bytes()))
        };
        let has_cue = |cue: &Cue| match cue {
            Cue::File(part) => names.iter().any(|name| is_in(name, part)),
            Cue::Column(name) => has_column(name),
        };
        self.other_kinds.iter().find(|(cue, _)| has_cue(cue)).map_or(&self.columns, |(_, rules)| rules)
    }
}

impl ColumnRules {
    /// The columns that the maps and the filters cannot do without.
    pub fn needed_columns(&self) -> impl Iterator<Item = &Column> {
        self.maps.values().flat_map(Template::columns).chain(self.filters.iter().map(|filter| &filter.column))
    }
}

pub(super) fn parse_map(map: &str) -> Result<(Field, Template), String> {
    let (name, template) =
        map.split_once('=').ok_or("write it as FIELD=TEMPLATE, such as 'number=+44{1}*'")?;
    Ok((Field::parse(name)?, Template::parse(template)?))
}

pub(super) fn parse_filter(filter: &str) -> Result<Filter<Column>, String> {
    let (column, value) = filter.split_once('=').ok_or("write it as COLUMN=VALUE or COLUMN!=VALUE")?;
    let (column, excludes) = column.strip_suffix('!').map_or((column, false), |column| (column, true));
    // A name is compared without its punctuation, so these would otherwise pass for a plain `=`.
    if column.trim_end().ends_with(['<', '>', '~', '^', '!'])
        || value.starts_with(['=', '~']) && value.len() > 1
    {
        return Err("the only comparisons are = and !=".to_owned());
    }
    let column = Column::parse(column.trim().trim_start_matches('{').trim_end_matches('}'))?;
    Ok(Filter { column, value: value.trim().to_owned(), excludes, is_of_layout: false })
}

pub(super) fn parse_value(value: &str) -> Result<(Field, String, String), String> {
    let parts = value.split_once(':').and_then(|(field, rest)| Some((field, rest.split_once('=')?)));
    let (field, (from, to)) = parts.ok_or("write it as FIELD:FROM=TO, such as action:D=delete")?;
    Ok((Field::parse(field)?, from.trim().to_owned(), to.trim().to_owned()))
}
