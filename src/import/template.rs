//! Portway's fields, a file's columns, and the templates of `--map` that make the one from the other.

use super::fields::Fields;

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
    /// For `--map` only: a column that holds an RN in some rows and a carrier's name in others.
    RnOrCarrier,
}

const FIELD_NAMES: [(Field, &str); 14] = [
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
    (Field::RnOrCarrier, "rn_or_carrier"),
];

impl Field {
    pub fn named(name: &str) -> Option<Self> {
        let name = plain_name(name.as_bytes());
        FIELD_NAMES.iter().find(|(_, known)| plain_name(known.as_bytes()) == name).map(|(field, _)| *field)
    }

    pub fn name(self) -> &'static str {
        FIELD_NAMES[self as usize].1
    }

    pub fn list() -> String {
        FIELD_NAMES[..Self::RnOrCarrier as usize].iter().map(|(_, name)| *name).collect::<Vec<_>>().join(", ")
    }
}

/// A header name without case, blanks and punctuation.
pub fn plain_name(name: &[u8]) -> String {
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
    Column(C),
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
                    (Part::Column(Column::parse(column)?), rest)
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
            Part::Column(column) => column.resolve(names, width).map(Part::Column),
        };
        self.0.iter().map(resolve).collect::<Result<_, _>>().map(Template)
    }
}

impl<C> Template<C> {
    pub fn columns(&self) -> impl Iterator<Item = &C> {
        self.0.iter().filter_map(|part| if let Part::Column(column) = part { Some(column) } else { None })
    }
}

impl Template<usize> {
    /// Empty when all its columns are, so that `+44{1}*` never turns an empty cell into every UK number.
    #[inline]
    pub fn fill<'a>(&self, fields: &'a Fields, scratch: &'a mut Vec<u8>) -> &'a [u8] {
        if let [Part::Column(only)] = self.0[..] {
            return fields.get(only);
        }
        scratch.clear();
        let has_content =
            |&column: &usize| fields.get(column).iter().any(|byte| !b" \"'*-.()".contains(byte));
        if self.columns().next().is_some() && !self.columns().any(has_content) {
            return scratch;
        }
        for part in &self.0 {
            scratch.extend_from_slice(match part {
                Part::Text(text) => text.as_bytes(),
                Part::Column(column) => fields.get(*column),
            });
        }
        scratch
    }
}
