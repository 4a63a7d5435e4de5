//! Portway's fields, a file's columns, and the templates of `--map` that make the one from the other.

use arrayvec::ArrayString;

use super::fields::Fields;
use crate::snapshot::{MAX_COLUMN_NAME_BYTES, VIA, is_own_column, own_column_rule};

const MAX_PADDING: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Field {
    Number,
    Last,
    Rn,
    Carrier,
    Cic,
    RateCode,
    Target,
    Hosted,
    ValidFrom,
    ValidUntil,
    Tenant,
    Caller,
    Action,
    Via,
    /// For `--map` only: a column that holds an RN in some rows and a carrier's name in others.
    RnOrCarrier,
    /// An `x_` column, with its whole name.
    Own(ArrayString<MAX_COLUMN_NAME_BYTES>),
}

const FIELD_NAMES: [(Field, &str); 15] = [
    (Field::Number, "number"),
    (Field::Last, "last"),
    (Field::Rn, "rn"),
    (Field::Carrier, "carrier"),
    (Field::Cic, "cic"),
    (Field::RateCode, "rate_code"),
    (Field::Target, "target"),
    (Field::Hosted, "hosted"),
    (Field::ValidFrom, "valid_from"),
    (Field::ValidUntil, "valid_until"),
    (Field::Tenant, "tenant"),
    (Field::Caller, "caller"),
    (Field::Action, "action"),
    (Field::Via, VIA),
    (Field::RnOrCarrier, "rn_or_carrier"),
];

impl Field {
    pub fn named(name: &str) -> Option<Self> {
        let own = name.trim().to_ascii_lowercase();
        if is_own_column(own.as_bytes()) {
            return ArrayString::from(&own).ok().map(Self::Own);
        }
        let name = plain_name(name.as_bytes());
        FIELD_NAMES.iter().find(|(_, known)| plain_name(known.as_bytes()) == name).map(|(field, _)| *field)
    }

    pub fn name(&self) -> &str {
        match self {
            Self::Own(name) => name,
            _ => FIELD_NAMES.iter().find(|(field, _)| field == self).map_or("", |(_, name)| name),
        }
    }

    /// Those that a header can name, besides the `x_` columns.
    pub fn of_table() -> impl Iterator<Item = Self> {
        FIELD_NAMES.into_iter().map(|(field, _)| field).filter(|field| *field != Self::RnOrCarrier)
    }

    /// For an error about a column with this name.
    pub fn list(name: &str) -> String {
        let own =
            if name.to_ascii_lowercase().starts_with("x_") { own_column_rule() } else { "x_NAME".to_owned() };
        Self::of_table().map(|field| field.name().to_owned()).chain([own]).collect::<Vec<_>>().join(", ")
    }

    /// As [`Self::named`], for a flag.
    pub fn parse(name: &str) -> Result<Self, String> {
        Self::named(name)
            .ok_or_else(|| format!("{name:?} is not a field; the fields are {}", Self::list(name)))
    }

    /// It holds free text, whose length says nothing.
    pub fn is_text(self) -> bool {
        matches!(
            self,
            Self::Carrier
                | Self::RateCode
                | Self::Tenant
                | Self::RnOrCarrier
                | Self::Hosted
                | Self::Action
                | Self::Via
                | Self::Own(_)
        )
    }

    pub fn is_time(self) -> bool {
        matches!(self, Self::ValidFrom | Self::ValidUntil)
    }
}

/// A header name without case, blanks and punctuation.
pub fn plain_name(name: &[u8]) -> String {
    // Each of a file's first thousand lines comes through here.
    if name.is_ascii() {
        let mut plain = String::with_capacity(name.len());
        let kept = name.iter().filter(|byte| byte.is_ascii_alphanumeric());
        plain.extend(kept.map(|byte| char::from(byte.to_ascii_lowercase())));
        return plain;
    }
    String::from_utf8_lossy(name)
        .chars()
        .filter(|c| c.is_alphanumeric())
        .flat_map(char::to_lowercase)
        .collect()
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Column {
    /// From 0.
    At(usize),
    Named(String),
}

impl Column {
    pub fn parse(text: &str) -> Result<Self, String> {
        match text.trim().parse::<usize>() {
            Ok(position @ 1..=super::MAX_FIELDS) => Ok(Self::At(position - 1)),
            Ok(_) => Err(format!("columns count from 1 to {}", super::MAX_FIELDS)),
            Err(_) if plain_name(text.as_bytes()).is_empty() => {
                Err("a column needs a position or a name".to_owned())
            }
            Err(_) => Ok(Self::Named(text.to_owned())),
        }
    }

    pub fn resolve(&self, names: &[String], width: usize) -> Result<usize, String> {
        let wanted = match self {
            Self::At(index) if *index < width => return Ok(*index),
            Self::At(index) => return Err(format!("there is no column {}; the file has {width}", index + 1)),
            Self::Named(name) => name,
        };
        let plain = plain_name(wanted.as_bytes());
        match (0..names.len()).filter(|&at| plain_name(names[at].as_bytes()) == plain).collect::<Vec<_>>()[..]
        {
            [only] => Ok(only),
            [] => Err(format!("no column is named {wanted:?}")),
            [a, b, ..] => {
                Err(format!("columns {} and {} are both named {wanted:?}; give a position", a + 1, b + 1))
            }
        }
    }
}

#[derive(Clone, Debug)]
pub enum Part<C> {
    Text(String),
    /// With the width that zeros pad it to.
    Column(C, usize),
}

/// Text and columns to be joined, such as `+44{1}*`.
#[derive(Clone, Debug)]
pub struct Template<C = Column>(pub Vec<Part<C>>);

impl Template {
    pub fn parse(mut text: &str) -> Result<Self, String> {
        let mut parts = Vec::new();
        while !text.is_empty() {
            let (part, rest) = match text.strip_prefix('{') {
                Some(inside) => {
                    let (column, rest) = inside.split_once('}').ok_or("a { is not closed")?;
                    let (column, width) = split_padding(column)?;
                    (Part::Column(Column::parse(column)?, width), rest)
                }
                None => {
                    let (literal, rest) = text.split_at(text.find('{').unwrap_or(text.len()));
                    (Part::Text(literal.to_owned()), rest)
                }
            };
            parts.push(part);
            text = rest;
        }
        Ok(Self(parts))
    }

    pub fn resolve(&self, names: &[String], width: usize) -> Result<Template<usize>, String> {
        let resolve = |part: &Part<Column>| match part {
            Part::Text(text) => Ok(Part::Text(text.clone())),
            Part::Column(column, padding) => Ok(Part::Column(column.resolve(names, width)?, *padding)),
        };
        self.0.iter().map(resolve).collect::<Result<_, _>>().map(Template)
    }
}

impl<C> Template<C> {
    pub fn columns(&self) -> impl Iterator<Item = &C> {
        self.0.iter().filter_map(|part| if let Part::Column(column, _) = part { Some(column) } else { None })
    }
}

impl Template<usize> {
    /// Empty when all its columns are, so that `+44{1}*` never turns an empty cell into every UK number.
    #[inline]
    pub fn fill<'a>(&self, fields: &'a Fields, scratch: &'a mut Vec<u8>) -> &'a [u8] {
        if let [Part::Column(only, 0)] = self.0[..] {
            return fields.value(only);
        }
        scratch.clear();
        let has_content =
            |&column: &usize| fields.value(column).iter().any(|byte| !b" \"'*-.()".contains(byte));
        if self.columns().next().is_some() && !self.columns().any(has_content) {
            return scratch;
        }
        for part in &self.0 {
            match *part {
                Part::Text(ref text) => scratch.extend_from_slice(text.as_bytes()),
                Part::Column(column, width) => {
                    let value = fields.value(column);
                    // An empty cell is not a zero.
                    let zeros = if value.is_empty() { 0 } else { width.saturating_sub(value.len()) };
                    scratch.extend(std::iter::repeat_n(b'0', zeros));
                    scratch.extend_from_slice(value);
                }
            }
        }
        // `+{1}` is for a column whose numbers may have a + already.
        scratch.strip_prefix(b"+").filter(|rest| rest.starts_with(b"+")).unwrap_or(scratch)
    }
}

/// `3:04` is column 3, padded to four characters.
fn split_padding(text: &str) -> Result<(&str, usize), String> {
    let is_width = |width: &str| !width.is_empty() && width.bytes().all(|byte| byte.is_ascii_digit());
    match text.rsplit_once(':').filter(|(_, width)| is_width(width)) {
        None => Ok((text, 0)),
        Some((column, width)) => match width.strip_prefix('0').map(str::parse) {
            Some(Ok(width @ 1..=MAX_PADDING)) => Ok((column, width)),
            _ => Err(format!("write padding as in {{3:04}}, with a width from 1 to {MAX_PADDING}")),
        },
    }
}
