//! A format's templates, values and filters, resolved against the header of one file.

use super::faults::quoted;
use super::fields::Fields;
use super::format::{ColumnRules, Filter};
use super::habits::Habits;
use super::row::{FieldError, RowBuilder};
use super::template::{Column, Field, Part, Template, plain_name};

/// Where one of Portway's fields comes from.
#[derive(Debug)]
pub struct Mapped {
    pub field: Field,
    pub template: Template<usize>,
    /// What values are replaced with.
    values: Vec<(String, String)>,
    /// It was taken for its name in the header, and not asked for.
    pub is_by_header: bool,
}

#[derive(Debug)]
pub struct Mapping {
    pub fields: Vec<Mapped>,
    pub filters: Vec<Filter<usize>>,
    /// Columns with no name that nothing reads; a value in one would be lost.
    pub must_be_empty: Vec<usize>,
    /// The names of the columns that `--map` leaves out.
    pub left_out: Vec<String>,
    /// The column in whose first row the file says how many rows it has.
    pub row_count: Option<usize>,
}

impl Mapping {
    /// `names` is empty for a file with no header. `is_used` says whether an optional column counts as present.
    pub fn new(
        rules: &ColumnRules,
        names: &[String],
        width: usize,
        is_used: impl Fn(usize) -> bool,
    ) -> Result<Self, String> {
        let mapped = |field: Field, template, is_by_header| {
            let values = rules.values.iter().rev().filter(|(of, ..)| *of == field);
            let values = values.map(|(_, from, to)| (from.clone(), to.clone())).collect();
            Mapped { field, template, values, is_by_header }
        };
        let mut fields = Vec::new();
        for (field, template) in &rules.maps {
            fields.push(mapped(*field, template.resolve(names, width)?, false));
        }
        for (field, template) in
            rules.maps_if_present.iter().filter(|(field, _)| !rules.maps.contains_key(field))
        {
            let present =
                template.resolve(names, width).ok().filter(|found| found.columns().all(|&at| is_used(at)));
            fields.extend(present.map(|template| mapped(*field, template, false)));
        }
        let resolve_filter = |Filter { column, value, excludes, is_of_layout }: &Filter<Column>| {
            let column = column.resolve(names, width)?;
            Ok(Filter { column, value: value.clone(), excludes: *excludes, is_of_layout: *is_of_layout })
        };
        let filters: Vec<_> = rules.filters.iter().map(resolve_filter).collect::<Result<_, String>>()?;

        let consumed: Vec<usize> =
            fields.iter().flat_map(|mapped| mapped.template.columns().copied()).collect();
        let (mut must_be_empty, mut left_out) = (Vec::new(), Vec::new());
        for (index, name) in
            names.iter().enumerate().filter(|(at, _)| rules.layout.is_none() && !consumed.contains(at))
        {
            // Among another party's columns, one named Via is no route unless the rows are for a list.
            let is_ours = |&field: &Field| {
                field != Field::RnOrCarrier
                    && (field != Field::Via || rules.maps.is_empty() || rules.is_for_a_list)
            };
            match Field::named(name).filter(is_ours) {
                Some(field) if rules.maps.contains_key(&field) => {}
                Some(field) if fields.iter().any(|taken| taken.field == field) => {
                    return Err(format!("two columns are named {:?}; choose one with --map", field.name()));
                }
                Some(field) => fields.push(mapped(field, Template(vec![Part::Column(index, 0)]), true)),
                None if filters.iter().any(|filter| filter.column == index) => {}
                None if let Some(date) =
                    fields.last_mut().filter(|date| date.has_its_time_in(index, name)) =>
                {
                    date.template.0.extend([Part::Text(" ".to_owned()), Part::Column(index, 0)]);
                }
                None if !rules.maps.is_empty() => left_out.push(quoted(name.as_bytes())),
                None if name.is_empty() => must_be_empty.push(index),
                None => {
                    return Err(format!(
                        "column {} is named {}, which is not one of {}; rename it, or choose columns with --map",
                        index + 1,
                        quoted(name.as_bytes()),
                        Field::list(name)
                    ));
                }
            }
        }
        let is_mapped = |field: Field| fields.iter().any(|mapped| mapped.field == field);
        if !is_mapped(Field::Number) {
            return Err(
                "no column is named \"number\"; say which holds it with --map 'number={1}'".to_owned()
            );
        }
        if let Some((field, ..)) =
            rules.values.iter().find(|(field, ..)| rules.layout.is_none() && !is_mapped(*field))
        {
            return Err(format!(
                "--value is given for {0:?}, which no column fills; add --map '{0}={{1}}'",
                field.name()
            ));
        }
        let row_count =
            rules.row_count.as_ref().and_then(|name| Column::Named(name.clone()).resolve(names, width).ok());
        Ok(Self { fields, filters, must_be_empty, left_out, row_count })
    }

    /// Whether the row passes `--where`. `hear` is told the position of each filter whose value it has.
    #[inline]
    pub fn selects(&self, fields: &Fields, mut hear: impl FnMut(usize)) -> bool {
        let has_value = |filter: &Filter<usize>| is_alike(fields.value(filter.column), &filter.value);
        self.filters.iter().enumerate().filter(|(_, filter)| has_value(filter)).for_each(|(at, _)| hear(at));
        self.filters.iter().all(|filter| match filter.excludes {
            true => !has_value(filter),
            false => self
                .filters
                .iter()
                .any(|other| other.column == filter.column && !other.excludes && has_value(other)),
        })
    }

    /// `scratch` has a buffer for each of `self.fields`.
    #[inline]
    pub fn fill<'a>(
        &'a self,
        builder: &mut RowBuilder<'a>,
        (fields, scratch): (&'a Fields, &'a mut [Vec<u8>]),
        habits: &mut Habits,
    ) -> Result<(), FieldError> {
        self.fields.iter().zip(scratch).try_for_each(|(mapped, scratch)| {
            let value = mapped.template.fill(fields, scratch);
            match mapped.values.iter().find(|(from, _)| is_alike(value, from)) {
                Some((_, to)) => builder.set(&mapped.field, to.as_bytes(), habits),
                // Where actions have codes, a row without one may be a delete as well as anything.
                None if value.is_empty() && mapped.field == Field::Action && !mapped.values.is_empty() => {
                    Err((
                        Field::Action,
                        "the action is empty; --value action:=set says what that means".to_owned(),
                    ))
                }
                None => builder.set(&mapped.field, value, habits),
            }
        })
    }

    /// The columns that a field is read from.
    pub fn columns_of(&self, field: Field) -> impl Iterator<Item = usize> {
        self.fields
            .iter()
            .filter(move |mapped| mapped.field == field)
            .flat_map(|mapped| mapped.template.columns().copied())
    }

    /// The fields that a column goes into.
    pub fn fields_of(&self, column: usize) -> impl Iterator<Item = Field> {
        let readers =
            self.fields.iter().filter(move |mapped| mapped.template.columns().any(|&at| at == column));
        readers.map(|mapped| mapped.field)
    }

    /// Whether the first column is the whole number, and nothing else reads it.
    pub fn starts_with_lone_number(&self) -> bool {
        let is_plain = |mapped: &Mapped| {
            matches!(mapped.template.0[..], [Part::Column(0, 0)]) && mapped.values.is_empty()
        };
        self.fields_of(0).eq([Field::Number])
            && self.fields.iter().any(is_plain)
            && self.filters.iter().all(|filter| filter.column != 0)
    }

    pub fn describe(&self, field: Field) -> String {
        match self.columns_of(field).next() {
            Some(index) => format!("column {} ({})", index + 1, field.name()),
            None => field.name().to_owned(),
        }
    }
}

impl Mapped {
    /// Whether it is a date, and the column right after it holds the time of day.
    fn has_its_time_in(&self, column: usize, name: &str) -> bool {
        let name = plain_name(name.as_bytes());
        let is_its_time =
            name.strip_suffix("time").is_some_and(|of| of.is_empty() || Field::named(of) == Some(self.field));
        self.field.is_time()
            && self.is_by_header
            && is_its_time
            && self.template.columns().eq([&column.wrapping_sub(1)])
    }

    /// As `--map` would say it.
    pub fn spelled(&self) -> String {
        let part = |part: &Part<usize>| match part {
            Part::Text(text) => text.clone(),
            Part::Column(column, 0) => format!("{{{}}}", column + 1),
            Part::Column(column, width) => format!("{{{}:0{width}}}", column + 1),
        };
        format!("{}={}", self.field.name(), self.template.0.iter().map(part).collect::<String>())
    }
}

/// Without regard to case, in any alphabet.
fn is_alike(cell: &[u8], wanted: &str) -> bool {
    cell.eq_ignore_ascii_case(wanted.as_bytes())
        || !wanted.is_ascii() && String::from_utf8_lossy(cell).to_lowercase() == wanted.to_lowercase()
}
