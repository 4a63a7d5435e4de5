//! Reads one file from start to end, and hands each row to the store or to the faults.

use std::io::{self, Read};

use super::faults::quoted;
use super::faults::refusal;
use super::fields::Fields;
use super::lines::{Line, Lines};
use super::repeats::Repeats;
use super::row::RowBuilder;
use super::shape::{SAMPLE_LINES, Shape, is_numeric};
use super::source::with_text;
use super::template::Field;
use super::{Fault, Faults, Format, ImportError, MAX_FIELDS};
use crate::store::{Changes, Source};

/// A quoted cell may run over this many further lines.
const MAX_CONTINUATION_LINES: usize = 16;

pub struct Input<'a> {
    /// For messages and history.
    pub name: String,
    pub bytes: &'a mut dyn Read,
    /// Set for a file in `incoming/`, where nobody watches: a missing final line end then means that it was cut.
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

enum Failure {
    File(io::Error),
    Other(ImportError),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::File(error)
    }
}

impl Import<'_> {
    /// Returns notes on what had to be assumed.
    pub fn read(&mut self, input: Input) -> Result<Vec<String>, ImportError> {
        let Input { name, bytes, arrival } = input;
        let scratch_directory = self.changes.scratch_directory().to_owned();
        let read = with_text(bytes, &scratch_directory, self.progress, |text| {
            self.read_text(text, &name, arrival.is_some())
        });
        let (notes, sha256) = read.map_err(|failure| match failure {
            Failure::File(error) => ImportError::File { file: name.clone(), reason: error.to_string() },
            Failure::Other(error) => error,
        })?;
        let notes = notes.into_iter().map(|note| format!("{name}: {note}")).collect();
        self.changes.end_file(Source { name, sha256, arrival });
        Ok(notes)
    }

    fn read_text(
        &mut self,
        text: &mut dyn Read,
        name: &str,
        needs_line_end: bool,
    ) -> Result<Vec<String>, Failure> {
        let cut =
            |line: &Line| refusal(format!("line {} has no line end, so the file counts as cut", line.number));
        let mut lines = Lines::new(text, self.format.encoding)?;
        let sample = lines.peek(SAMPLE_LINES)?;
        if let Some(last) = sample.last().filter(|last| needs_line_end && !last.is_ended) {
            return Err(cut(last).into());
        }
        let shape = Shape::detect(sample, self.format).map_err(refusal)?;
        let unsigned = shape.mapping.note_on_unsigned(
            sample[shape.preamble..].iter().map(|line| Fields::of(&line.text, shape.delimiter)),
            self.format,
        );
        lines.skip(shape.preamble);

        let (mut line, mut fields) = (Line::default(), Fields::default());
        let mut scratch = vec![Vec::new(); shape.mapping.templates.len()];
        let mut left_out = 0u64;
        let mut repeats = shape.mapping.starts_with_lone_number().then(|| Repeats::new(shape.delimiter));
        while lines.next(&mut line)? {
            if let Some((pattern, content)) =
                repeats.as_ref().filter(|_| line.is_ended).and_then(|repeats| repeats.recognise(&line.text))
            {
                self.changes.push_again(pattern, content).map_err(|error| Failure::Other(error.into()))?;
                continue;
            }
            fields.split(&line.text, shape.delimiter);
            if fields.has_open_quote {
                join_continuation(&mut lines, &mut line, &mut fields, &shape)?;
            }
            if needs_line_end && !line.is_ended {
                return Err(cut(&line).into());
            }
            if fields.count() > MAX_FIELDS {
                return Err(refusal(format!(
                    "line {} has more than the limit of {MAX_FIELDS} fields",
                    line.number
                ))
                .into());
            }
            if !shape.mapping.selects(&fields) {
                left_out += u64::from(!fields.is_blank());
                continue;
            }
            let Err((column, reason)) = self
                .read_row(&line, &fields, &shape, &mut scratch, repeats.as_mut())
                .map_err(Failure::Other)?
            else {
                continue;
            };
            // Asked only now, so that good rows do not pay for it.
            let is_comment = is_comment(&fields) && column.ends_with("(number)");
            if !fields.is_blank() && !is_comment && line.text != shape.header {
                let fault = Fault { file: name.to_owned(), line: line.number, column, reason };
                self.faults.add(fault, &line.text).map_err(Failure::Other)?;
            }
        }

        let code_page =
            lines.detected_code_page().map(|page| format!("it is not UTF-8, and is read as {}", page.name()));
        let filtered = (left_out > 0).then(|| format!("the filter left out {left_out} rows"));
        let unended = (line.number > 0 && !line.is_ended)
            .then(|| "its last line has no line end; make sure that it is not cut short".to_owned());
        let ignored = (!shape.mapping.left_out.is_empty())
            .then(|| format!("these columns are left out: {}", shape.mapping.left_out.join(", ")));
        Ok([shape.note, ignored, unsigned, code_page, filtered, unended].into_iter().flatten().collect())
    }

    /// The inner error is the column at fault and the reason.
    #[inline]
    fn read_row(
        &mut self,
        line: &Line,
        fields: &Fields,
        shape: &Shape,
        scratch: &mut [Vec<u8>],
        repeats: Option<&mut Repeats>,
    ) -> Result<Result<(), (String, String)>, ImportError> {
        let mut builder = RowBuilder::default();
        let filled =
            shape.mapping.templates.iter().zip(scratch).try_for_each(|((field, template), scratch)| {
                builder.set(*field, template.fill(fields, scratch), self.format)
            });
        let is_repeatable = builder.is_independent_of_number() && !fields.has_open_quote;
        let row = match filled.and_then(|()| builder.finish()) {
            Ok(row) => row,
            Err((field, reason)) => return Ok(Err((shape.mapping.describe(field), reason))),
        };
        let mut unread = shape.mapping.must_be_empty.iter().copied().chain(shape.width..fields.count());
        if let Some(index) = unread.find(|&index| !fields.get(index).is_empty()) {
            let reason = format!(
                "{} is under no header; quote any value that holds the delimiter",
                quoted(fields.get(index))
            );
            return Ok(Err((format!("column {}", index + 1), reason)));
        }
        if !line.is_ended && !shape.header.is_empty() && fields.count() < shape.width {
            return Ok(Err((
                String::new(),
                "the last row is short and has no line end, so the file looks cut".to_owned(),
            )));
        }
        let content = self.changes.push(&row)?;
        if let Some(repeats) = repeats.filter(|_| is_repeatable && !row.record.rn.ends_with(b"x")) {
            repeats.remember(&line.text, row.record.rn, content);
        }
        Ok(Ok(()))
    }
}

/// A spreadsheet's `#N/A`, `#REF!` or `#####` is a lost number, and no comment.
fn is_comment(fields: &Fields) -> bool {
    match fields.get(0) {
        b"#N/A" | [b'#', .., b'!' | b'?'] => false,
        [b'#', b'#', ..] => fields.count() == 1,
        first => first.starts_with(b"#"),
    }
}

/// Joins the lines of a quoted cell that holds line breaks, unless one of them has a
/// number of its own. Otherwise the quote was a stray one.
fn join_continuation(
    lines: &mut Lines,
    line: &mut Line,
    fields: &mut Fields,
    shape: &Shape,
) -> io::Result<()> {
    let mut joined = line.text.clone();
    for (index, next) in lines.peek(MAX_CONTINUATION_LINES)?.iter().enumerate() {
        let alone = Fields::of(&next.text, shape.delimiter);
        if shape.mapping.columns_of(Field::Number).any(|column| is_numeric(alone.get(column))) {
            break;
        }
        joined.push(b'\n');
        joined.extend_from_slice(&next.text);
        let together = Fields::of(&joined, shape.delimiter);
        if !together.has_open_quote {
            (line.text, line.is_ended, *fields) = (joined, next.is_ended, together);
            lines.skip(index + 1);
            break;
        }
    }
    Ok(())
}
