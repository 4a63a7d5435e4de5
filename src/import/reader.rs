//! Reads one file from start to end into a change, and says what was found in it.

use std::io::Read;

use super::account::{Account, Detected, Margin, Reading};
use super::faults::{Failure, quoted, refusal};
use super::fields::Fields;
use super::format::ColumnRules;
use super::habits::Habits;
use super::margins::starts_as_comment;
use super::rows::{Rows, Seen, cut_at};
use super::shape::{NO_ROWS, Shape, sample_of};
use super::source::{Content, Unpacking};
use super::spool::Line;
use super::template::{Field, plain_name};
use super::{Faults, Format, ImportError};
use crate::store::{Changes, LineCounts, Source};

pub struct Input<'a> {
    /// For messages and history.
    pub name: String,
    pub bytes: &'a mut dyn Read,
    /// Set for a file in `incoming/`, where nobody watches: a missing final line end then means that it was cut.
    /// It also identifies the arrival, so that the file is not applied twice.
    pub arrival: Option<String>,
}

impl Input<'_> {
    /// A path as history and messages show it: on one line, whatever it holds.
    pub fn name_of(path: &std::path::Path) -> String {
        path.to_string_lossy().replace(char::is_control, "?")
    }
}

/// The reading of one or more files into one change.
pub struct Import<'a> {
    pub format: &'a Format,
    pub changes: &'a mut Changes,
    pub faults: &'a mut Faults,
    /// Hears how many bytes of the current file have been read.
    pub progress: &'a dyn Fn(u64),
}

impl Import<'_> {
    /// Returns notes on what had to be assumed. The change has them too.
    pub fn read(&mut self, input: Input) -> Result<Vec<String>, ImportError> {
        self.examine(input).map(|reading| reading.notes)
    }

    /// [`Self::read`], with all that was found.
    pub fn examine(&mut self, Input { name, bytes, arrival }: Input) -> Result<Reading, ImportError> {
        let scratch_directory = self.changes.scratch_directory().to_owned();
        let unpacking =
            Unpacking { format: self.format, scratch_directory: &scratch_directory, progress: self.progress };
        let read =
            unpacking.open(&name, bytes, &mut |content| self.read_content(content, &name, arrival.is_some()));
        let (mut reading, sha256) = read.map_err(|failure| match failure {
            Failure::File(error) => ImportError::File { file: name.clone(), reason: error.to_string() },
            Failure::Other(error) => error,
        })?;
        reading.notes.iter_mut().for_each(|note| *note = format!("{name}: {note}"));
        reading.notes.iter().for_each(|note| self.changes.note(note.clone()));
        let plain = LineCounts {
            rows: reading.lines.rows,
            header: reading.lines.header.min(1),
            ..LineCounts::default()
        };
        self.changes.end_file(Source {
            name,
            sha256,
            arrival,
            lines: Some(reading.lines).filter(|lines| *lines != plain),
        });
        Ok(reading)
    }

    fn read_content(&mut self, content: Content, name: &str, is_unwatched: bool) -> Result<Reading, Failure> {
        let Content { mut lines, containers, names, cells } = content;
        // An archive's checksum shows that it is whole.
        let needs_line_end = is_unwatched && containers.len() == 1;
        let sample = sample_of(&mut lines)?;
        if let Some(last) = sample
            .last()
            .filter(|last| needs_line_end && !last.is_ended && !last.text.trim_ascii().is_empty())
        {
            return Err(cut_at(last).into());
        }
        let has_column = |name: &str| {
            sample.iter().any(|line| plain_name(&line.text).contains(&plain_name(name.as_bytes())))
        };
        let rules = &ColumnRules {
            is_for_a_list: self.changes.list().is_some(),
            ..self.format.rules_for(&names, has_column).clone()
        };
        let delimiter = if cells.is_some() { Some(b',') } else { self.format.delimiter };
        let shape = Shape::detect(sample, rules, delimiter).map_err(refusal)?;
        cells.iter().try_for_each(|cells| refuse_hidden_columns(&shape, &cells.hidden_columns))?;
        let account = account_for_preamble(&sample[..shape.preamble], &shape);
        let preamble = account.lines;
        lines.skip(shape.preamble);

        let mut rows = Rows {
            file: name,
            shape: &shape,
            is_of_cells: cells.is_some(),
            needs_line_end,
            changes: self.changes,
            faults: self.faults,
            habits: Habits::new(self.format),
            account,
            seen: Seen::new(&shape),
        };
        rows.read(&mut lines)?;
        let Rows { account, seen, .. } = rows;
        let number_column = shape.mapping.columns_of(Field::Number).next().map_or(1, |column| column + 1);
        let mut reading = account.into_reading(self.format.country, number_column);
        refuse_if_without_rows(&reading, &shape, (&preamble, &seen))?;

        let code_page =
            lines.detected_code_page().map(|page| format!("it is not UTF-8, and is read as {}", page.name()));
        reading.flags.extend(lines.detected_code_page().map(|page| format!("--encoding {}", page.name())));
        reading.flags.extend(shape.note.as_ref().map(|_| "--map 'number={1}'".to_owned()));
        let ignored = (!shape.mapping.left_out.is_empty())
            .then(|| format!("these columns are left out: {}", shape.mapping.left_out.join(", ")));
        reading.notes.extend([shape.note.clone(), ignored, code_page].into_iter().flatten());
        reading.notes.extend(notes_on_rows(&reading.lines, &shape, &seen));
        reading.detected = Detected {
            containers,
            sheet: None,
            encoding: cells.is_none().then(|| lines.encoding().name()),
            delimiter: (cells.is_none() && shape.width > 1).then_some(shape.delimiter.into()),
            header_line: shape.header.as_ref().map(|header| header.number).filter(|&number| number > 0),
            layout: rules.layout.clone(),
            country: self.format.country.map(|plan| plan.country),
            columns: shape.mapping.fields.iter().map(|mapped| mapped.spelled()).collect(),
        };
        if let Some(cells) = cells {
            reading.lines.filtered += cells.hidden_rows;
            reading.detected.sheet = cells.sheet;
            reading.notes.extend(cells.notes);
        }
        Ok(reading)
    }
}

fn account_for_preamble(preamble: &[Line], shape: &Shape) -> Account {
    let mut account = Account::default();
    for line in preamble {
        let is_header = shape.header.as_ref().is_some_and(|header| header.number == line.number);
        if is_header || line.text.starts_with(b"sep=") {
            // The header that is made for XML is no line of the file.
            account.lines.header += u64::from(line.number > 0);
        } else if Fields::of(&line.text, shape.delimiter).is_blank() {
            account.lines.blank += 1;
        } else {
            account.count_margin(
                if starts_as_comment(&line.text) { Margin::Comment } else { Margin::Title },
                line,
            );
        }
    }
    account
}

/// Whoever looks at the sheet cannot know that such a column is read.
fn refuse_hidden_columns(shape: &Shape, hidden: &[usize]) -> std::io::Result<()> {
    let unasked = shape.mapping.fields.iter().filter(|mapped| mapped.is_by_header);
    match unasked.into_iter().find(|mapped| mapped.template.columns().any(|column| hidden.contains(column))) {
        Some(mapped) => Err(refusal(format!(
            "{} is hidden; show it, read it with --map '{}', or leave it out with --map {}=",
            shape.mapping.describe(mapped.field),
            mapped.spelled(),
            mapped.field.name()
        ))),
        None => Ok(()),
    }
}

/// A day with no changes is a header with nothing under it, or a count of none.
fn refuse_if_without_rows(
    reading: &Reading,
    shape: &Shape,
    (preamble, seen): (&LineCounts, &Seen),
) -> std::io::Result<()> {
    let lines = &reading.lines;
    let has_text_below = lines.comment > preamble.comment || lines.footer > 0 && seen.stated_rows != Some(0);
    if lines.data_lines() > 0 || shape.is_header_named && !has_text_below {
        return Ok(());
    }
    Err(refusal([NO_ROWS.to_owned()].into_iter().chain(reading.notes.clone()).collect::<Vec<_>>().join("; ")))
}

fn notes_on_rows(lines: &LineCounts, shape: &Shape, seen: &Seen) -> Vec<String> {
    let (mut notes, all) = (Vec::new(), lines.data_lines());
    notes.extend(match lines.filtered {
        _ if all == 0 => Some("it has a header and no rows".to_owned()),
        0 => None,
        count if count == all => Some(format!("warning: the filter left out {count} rows, and kept no rows")),
        count => Some(format!("the filter left out {count} rows")),
    });
    let unmatched = shape
        .mapping
        .filters
        .iter()
        .zip(&seen.filter_values)
        .filter(|(filter, is_seen)| !**is_seen && !filter.is_of_layout);
    notes.extend(unmatched.filter(|_| all > 0).map(|(filter, _)| {
        format!("no row has {} in column {}", quoted(filter.value.as_bytes()), filter.column + 1)
    }));
    // Some files count their header and their footer too.
    if let Some(stated) = seen
        .stated_rows
        .filter(|stated| !(all..=all + lines.header + lines.footer + lines.title).contains(stated))
    {
        notes.push(format!("warning: it says that it has {stated} rows, and it has {all}; it may be cut"));
    }
    if seen.lacks_line_end {
        notes.push("its last line has no line end; make sure that it is not cut short".to_owned());
    }
    notes
}
