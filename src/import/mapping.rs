//! From a file's columns to Portway's fields: templates, filters, and the names in a header.

use super::Format;
use super::faults::quoted;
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

    fn resolve(&self, names: &[String], width: usize) -> Result<usize, String> {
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
enum Part<C> {
    Text(String),
    Column(C),
}

/// Text and columns to be joined, such as `+44{1}*`.
#[derive(Clone, Debug)]
pub struct Template<C = Column>(Vec<Part<C>>);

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

    fn resolve(&self, names: &[String], width: usize) -> Result<Template<usize>, String> {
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

/// A [`Format`] resolved against one file's header.
#[derive(Debug)]
pub struct Mapping {
    pub templates: Vec<(Field, Template<usize>)>,
    filters: Vec<(usize, String)>,
    /// Columns with no name that nothing reads; a value in one would be lost.
    pub must_be_empty: Vec<usize>,
    /// The names of the columns that `--map` leaves out.
    pub left_out: Vec<String>,
}

impl Mapping {
    /// `names` is empty for a file with no header.
    pub fn new(format: &Format, names: &[String], width: usize) -> Result<Self, String> {
        let mut templates = Vec::new();
        for (field, template) in &format.maps {
            templates.push((*field, template.resolve(names, width)?));
        }
        for (field, template) in
            format.maps_if_present.iter().filter(|(field, _)| !format.maps.contains_key(field))
        {
            templates.extend(template.resolve(names, width).map(|template| (*field, template)));
        }
        let resolve_filter =
            |(column, value): &(Column, String)| Ok((column.resolve(names, width)?, value.clone()));
        let filters: Vec<_> = format.filters.iter().map(resolve_filter).collect::<Result<_, String>>()?;

        let consumed: Vec<usize> =
            templates.iter().flat_map(|(_, template)| template.columns().copied()).collect();
        let (mut must_be_empty, mut left_out) = (Vec::new(), Vec::new());
        for (index, name) in
            names.iter().enumerate().filter(|(at, _)| !format.is_layout && !consumed.contains(at))
        {
            match Field::named(name).filter(|&field| field != Field::RnOrCarrier) {
                Some(field) if format.maps.contains_key(&field) => {}
                Some(field) if templates.iter().any(|(taken, _)| *taken == field) => {
                    return Err(format!("two columns are named {:?}; choose one with --map", field.name()));
                }
                Some(field) => templates.push((field, Template(vec![Part::Column(index)]))),
                None if filters.iter().any(|(column, _)| *column == index) => {}
                None if !format.maps.is_empty() => left_out.push(quoted(name.as_bytes())),
                None if name.is_empty() => must_be_empty.push(index),
                None => {
                    return Err(format!(
                        "column {} is named {}, which is not one of {}; rename it, or choose columns with --map",
                        index + 1,
                        quoted(name.as_bytes()),
                        Field::list()
                    ));
                }
            }
        }
        if !templates.iter().any(|(field, _)| *field == Field::Number) {
            return Err(
                "no column is named \"number\"; say which holds it with --map 'number={1}'".to_owned()
            );
        }
        Ok(Self { templates, filters, must_be_empty, left_out })
    }

    /// Whether the row passes `--where`.
    #[inline]
    pub fn selects(&self, fields: &Fields) -> bool {
        let matches =
            |(column, value): &(usize, String)| fields.get(*column).eq_ignore_ascii_case(value.as_bytes());
        self.filters
            .iter()
            .all(|(column, _)| self.filters.iter().any(|filter| filter.0 == *column && matches(filter)))
    }

    /// The columns that a field is read from.
    pub fn columns_of(&self, field: Field) -> impl Iterator<Item = usize> {
        self.templates
            .iter()
            .filter(move |(mapped, _)| *mapped == field)
            .flat_map(|(_, template)| template.columns().copied())
    }

    /// Whether the first column is the whole number, and nothing else reads it.
    pub fn starts_with_lone_number(&self) -> bool {
        let readers =
            self.templates.iter().filter(|(_, template)| template.columns().any(|&column| column == 0));
        let is_plain_number =
            |(field, template): &(Field, Template<usize>)| *field == Field::Number && template.0.len() == 1;
        readers.map(is_plain_number).eq([true]) && self.filters.iter().all(|(column, _)| *column != 0)
    }

    /// Says how numbers with no `+` are being read, if the first rows have any that could be read otherwise.
    pub fn note_on_unsigned(&self, rows: impl Iterator<Item = Fields>, format: &Format) -> Option<String> {
        let (_, template) =
            self.templates.iter().find(|(field, _)| *field == Field::Number).filter(|_| !format.is_layout)?;
        let numbers = rows.map(|row| template.fill(&row, &mut Vec::new()).to_vec());
        let mut unsigned = numbers.filter(|number| matches!(number.first(), Some(b'1'..=b'9')));
        match format.country {
            None => unsigned.next().map(|_| {
                "numbers with no + are read as international; if they are national, give --country".to_owned()
            }),
            Some(plan) => unsigned
                .find(|number| number.ends_with(b"*") && number.starts_with(plan.code.as_bytes()))
                .map(|_| format!("prefixes that start with {} are read as international", plan.code)),
        }
    }

    pub fn describe(&self, field: Field) -> String {
        match self.columns_of(field).next() {
            Some(index) => format!("column {} ({})", index + 1, field.name()),
            None => field.name().to_owned(),
        }
    }
}
