//! Gathers rows from elements as they open and close. A value belongs to the rows of the nearest element around it
//! that has any, whether it comes before them or after.

use std::collections::BTreeSet;
use std::io;

use crate::import::MAX_FIELDS;
use crate::import::faults::refusal;
use crate::import::format::ColumnRules;
use crate::import::spool::{Cells, Room, Spool, SpoolWriter, check_length};
use crate::import::template::{Column, Field, Template, plain_name};

/// The rows of one element that can wait for a value which comes after them.
const MAX_WAITING_ROWS: usize = 10_000;
const MAX_VALUE_BYTES: usize = 1024;
const MAX_NAMES_LISTED: usize = 32;

#[derive(Debug)]
struct Wanted {
    name: String,
    /// Without case and punctuation, so that `Recipient/Code` is `recipientcode`.
    plain: String,
    is_needed: bool,
    is_seen: bool,
}

/// A line, and a value or none for each wanted column.
type Row = (u64, Vec<Option<String>>);

#[derive(Debug, Default)]
struct Element {
    name: String,
    /// Of its path from the root, as in [`Wanted`]. `starts` has where each name begins.
    plain_path: String,
    starts: Vec<usize>,
    line: u64,
    text: String,
    /// By column, from the elements inside it that have no rows.
    values: Vec<(usize, String)>,
    waiting: Vec<Row>,
    has_written_rows: bool,
    /// Each name among its children, with whether the first of that name had rows, and its line.
    children: Vec<(String, bool, u64)>,
}

pub struct RowMaker<'a> {
    /// The first is the number's.
    columns: Vec<Wanted>,
    rules: &'a ColumnRules,
    open: Vec<Element>,
    spool: SpoolWriter,
    room: Room<'a>,
    unread: BTreeSet<String>,
    has_empty_list: bool,
}

impl<'a> RowMaker<'a> {
    pub fn new<'r: 'a>(rules: &'a ColumnRules, (directory, limit): Room<'r>) -> io::Result<Self> {
        let number = rules.maps.get(&Field::Number);
        let own_name = |field: Field| Column::Named(field.name().to_owned());
        let own_number = number.is_none().then(|| own_name(Field::Number));
        let needed = own_number
            .iter()
            .chain(number.into_iter().flat_map(Template::columns))
            .chain(rules.needed_columns());
        let unmapped =
            Field::of_table().filter(|field| rules.layout.is_none() && !rules.maps.contains_key(field));
        let optional =
            rules.maps_if_present.values().flat_map(Template::columns).cloned().chain(unmapped.map(own_name));
        let mut columns: Vec<Wanted> = Vec::new();
        for (column, is_needed) in
            needed.map(|column| (column.clone(), true)).chain(optional.map(|column| (column, false)))
        {
            let Column::Named(name) = column else {
                return Err(refusal(
                    "it is XML, whose columns have no positions; name its elements, as in --map 'number={Msisdn}'",
                ));
            };
            let plain = plain_name(name.as_bytes());
            if columns.iter().all(|known| known.plain != plain) {
                columns.push(Wanted { name, plain, is_needed, is_seen: false });
            }
        }
        let (mut spool, mut room): (_, Room) = (SpoolWriter::new(directory)?, (directory, limit));
        spool.push_cells(
            0,
            &columns.iter().map(|column| column.name.clone()).collect::<Vec<_>>(),
            &mut room,
        )?;
        Ok(Self {
            columns,
            rules,
            open: Vec::new(),
            spool,
            room,
            unread: BTreeSet::new(),
            has_empty_list: false,
        })
    }

    pub fn depth(&self) -> usize {
        self.open.len()
    }

    pub fn open(&mut self, name: &str, line: u64) {
        let (mut plain_path, mut starts) = self
            .open
            .last()
            .map(|parent| (parent.plain_path.clone(), parent.starts.clone()))
            .unwrap_or_default();
        starts.push(plain_path.len());
        plain_path.push_str(&plain_name(name.as_bytes()));
        self.open.push(Element { name: name.to_owned(), plain_path, starts, line, ..Element::default() });
    }

    pub fn add_text(&mut self, text: &str) -> io::Result<()> {
        match self.open.last_mut() {
            Some(element) if element.text.is_empty() && text.trim().is_empty() => Ok(()),
            Some(element) => {
                element.text.push_str(text);
                check_length(element.line, element.text.len())
            }
            None if text.trim().is_empty() => Ok(()),
            None => Err(refusal("it starts as XML does, but has text outside its elements")),
        }
    }

    pub fn close(&mut self) -> io::Result<()> {
        let Some(mut element) = self.open.pop() else { return Ok(()) };
        self.take_text_of(&mut element)?;
        let has_rows = !element.waiting.is_empty() || element.has_written_rows;
        self.has_empty_list |=
            element.children.is_empty() && self.rules.rows_in.as_ref() == Some(&element.name);
        fill(&mut element.waiting, &element.values);
        let Some(parent) = self.open.last_mut() else { return self.write(element.waiting) };
        let number = &self.columns[0].name;
        match parent.children.iter().find(|(name, ..)| *name == element.name) {
            Some(&(_, had_rows, line)) if had_rows != has_rows => {
                let (line, name) = (if has_rows { line } else { element.line }, &element.name);
                return Err(refusal(format!(
                    "line {line}: this {name:?} has no {number:?}, as the others of its name have"
                )));
            }
            None if parent.children.len() < MAX_FIELDS => {
                parent.children.push((element.name, has_rows, element.line))
            }
            _ => {}
        }
        parent.has_written_rows |= element.has_written_rows;
        parent.waiting.append(&mut element.waiting);
        for (column, value) in element.values.into_iter().filter(|_| !has_rows) {
            let (name, line) = (&self.columns[column].name, element.line);
            match parent.values.iter().find(|(other, _)| *other == column) {
                Some((_, other)) if *other == value => {}
                Some(_) => {
                    return Err(refusal(format!(
                        "line {line}: {name:?} has two values for the same rows; name its parent too, as in {{Parent/{name}}}"
                    )));
                }
                None if parent.has_written_rows => {
                    return Err(refusal(format!(
                        "line {line}: {name:?} comes after more than the limit of {MAX_WAITING_ROWS} rows that it belongs to"
                    )));
                }
                None => parent.values.push((column, value)),
            }
        }
        if parent.waiting.len() > MAX_WAITING_ROWS { self.write_waiting() } else { Ok(()) }
    }

    /// Makes an element's own text a row, or a value for rows.
    fn take_text_of(&mut self, element: &mut Element) -> io::Result<()> {
        let (text, width) = (element.text.trim(), self.columns.len());
        if text.is_empty() && !element.children.is_empty() {
            return Ok(());
        }
        let is_named =
            |wanted: &Wanted| element.starts.iter().any(|&start| element.plain_path[start..] == wanted.plain);
        let mut is_read = false;
        for (column, wanted) in self.columns.iter_mut().enumerate().filter(|(_, wanted)| is_named(wanted)) {
            if text.len() > MAX_VALUE_BYTES {
                return Err(refusal(format!(
                    "line {}: a value is longer than the limit of {MAX_VALUE_BYTES} bytes",
                    element.line
                )));
            }
            (wanted.is_seen, is_read) = (true, true);
            if column == 0 {
                element.waiting.push((element.line, vec![None; width]));
            }
            element.values.push((column, text.to_owned()));
        }
        if !is_read && !text.is_empty() && self.unread.len() < MAX_NAMES_LISTED {
            self.unread.insert(format!("{:.60?}", element.name));
        }
        Ok(())
    }

    /// With the values that the open elements have so far.
    fn write_waiting(&mut self) -> io::Result<()> {
        let mut rows = Vec::new();
        for element in self.open.iter_mut().rev() {
            rows.splice(..0, element.waiting.drain(..));
            fill(&mut rows, &element.values);
            element.has_written_rows = true;
        }
        self.write(rows)
    }

    fn write(&mut self, rows: Vec<Row>) -> io::Result<()> {
        rows.into_iter().try_for_each(|(line, values)| {
            let mut cells: Vec<String> = values.into_iter().map(Option::unwrap_or_default).collect();
            // A line with nothing in it would pass for a blank one.
            if cells.iter().all(String::is_empty) {
                cells[0].push('-');
            }
            self.spool.push_cells(line, &cells, &mut self.room)
        })
    }

    pub fn finish(self) -> io::Result<(Spool, Cells)> {
        let unread = Vec::from_iter(self.unread).join(", ");
        let is_empty_day = self.has_empty_list && !self.columns[0].is_seen;
        if let Some(missing) =
            self.columns.iter().find(|column| column.is_needed && !column.is_seen && !is_empty_day)
        {
            return Err(refusal(format!(
                "it is XML with no element or attribute named {:?}; name those to read with --map or --layout. It has {}",
                missing.name,
                if unread.is_empty() { "no values" } else { &unread }
            )));
        }
        let note = (self.rules.layout.is_none() && !unread.is_empty())
            .then(|| format!("these elements are left out: {unread}"));
        Ok((self.spool.finish()?, Cells { notes: Vec::from_iter(note), ..Cells::default() }))
    }
}

/// A value from nearer the row stays.
fn fill(rows: &mut [Row], values: &[(usize, String)]) {
    for (column, value) in values {
        rows.iter_mut().for_each(|(_, row)| _ = row[*column].get_or_insert_with(|| value.clone()));
    }
}
