//! A format's templates and filters, resolved against the header of one file.

use super::Format;
use super::faults::quoted;
use super::fields::Fields;
use super::template::{Column, Field, Part, Template};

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
