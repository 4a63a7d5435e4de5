//! Takes a file's lines from its first row to its end, and gives each one its place: a row, a bad row, or a margin.

use std::io;

use super::account::{Account, Margin};
use super::ending::LastColumn;
use super::faults::{Failure, refusal};
use super::fields::Fields;
use super::habits::{Doubt, Habits};
use super::lines::Lines;
use super::margins::{Footer, is_lone_date, is_numeric, starts_as_comment, whole_number};
use super::remarks::Remark;
use super::repeats::Repeats;
use super::row::RowBuilder;
use super::row_checks::{RowFault, check_width, remark_on_routing};
use super::shape::Shape;
use super::spool::Line;
use super::template::Field;
use super::{Fault, Faults, MAX_FIELDS};
use crate::number::DialPlan;
use crate::snapshot::Pattern;
use crate::store::{Changes, Row};

/// A quoted cell may run over this many further lines.
const MAX_CONTINUATION_LINES: usize = 16;
const MAX_FOOTER_LINES: usize = 16;

pub struct Rows<'a> {
    pub file: &'a str,
    pub shape: &'a Shape,
    /// Its lines were made from cells, so a short one has lost nothing.
    pub is_of_cells: bool,
    /// A last line with no line end is refused whatever it holds.
    pub needs_line_end: bool,
    pub changes: &'a mut Changes,
    pub faults: &'a mut Faults,
    pub habits: Habits<'a>,
    pub account: Account,
    pub seen: Seen,
}

/// What the rows so far have shown.
pub struct Seen {
    /// For each filter, whether some row has its value.
    pub filter_values: Vec<bool>,
    /// The count of rows that the file itself gives.
    pub stated_rows: Option<u64>,
    pub lacks_line_end: bool,
    /// Some row's number is as short as a count.
    has_short_numbers: bool,
    last_column: LastColumn,
    repeats: Option<Repeats>,
    /// Lines that are footers unless a row follows them.
    footers: Vec<(Line, Footer)>,
    scratch: Vec<Vec<u8>>,
}

impl Seen {
    pub fn new(shape: &Shape) -> Self {
        Self {
            filter_values: vec![false; shape.mapping.filters.len()],
            stated_rows: None,
            lacks_line_end: false,
            has_short_numbers: false,
            last_column: LastColumn::of(shape),
            repeats: shape.mapping.starts_with_lone_number().then(|| Repeats::new(shape.delimiter)),
            footers: Vec::new(),
            scratch: vec![Vec::new(); shape.mapping.fields.len()],
        }
    }
}

/// What a line turned out to be.
enum Outcome {
    Row,
    Bad(RowFault),
    Footer(Footer),
    /// It cannot be read until the rest of the file has been looked at.
    Doubt(Doubt),
}

impl Rows<'_> {
    pub fn read(&mut self, lines: &mut Lines) -> Result<(), Failure> {
        let (mut line, mut fields) = (Line::default(), Fields::default());
        while lines.next(&mut line)? {
            if let Some((number, content)) =
                self.seen.repeats.as_ref().and_then(|repeats| repeats.recognise(&line.text))
                && line.is_ended
                && self.seen.footers.is_empty()
            {
                self.changes.at_line(line.number);
                self.changes.push_again(Pattern::number(&number), content)?;
                self.account.count_number(&line, &number);
                continue;
            }
            fields.split(&line.text, self.shape.delimiter);
            if fields.has_open_quote {
                self.account.lines.continued += join_continuation(lines, &mut line, &mut fields, self.shape)?;
            }
            self.seen.lacks_line_end = !line.is_ended && !fields.is_blank();
            if self.needs_line_end && self.seen.lacks_line_end {
                return Err(cut_at(&line).into());
            }
            if fields.count() > MAX_FIELDS {
                let reason = format!("line {} has more than the limit of {MAX_FIELDS} fields", line.number);
                return Err(refusal(reason).into());
            }
            self.place(&line, &fields, lines)?;
        }
        for (line, footer) in std::mem::take(&mut self.seen.footers) {
            self.account.count_margin(Margin::Footer, &line);
            self.seen.stated_rows = footer.count.or(self.seen.stated_rows);
        }
        Ok(())
    }

    fn place(&mut self, line: &Line, fields: &Fields, lines: &mut Lines) -> Result<(), Failure> {
        let (mapping, is_marked) = (&self.shape.mapping, starts_as_comment(&line.text));
        if fields.is_blank() {
            self.account.lines.blank += 1;
            return Ok(());
        } else if self.shape.header.as_ref().is_some_and(|header| header.text == line.text) {
            self.account.lines.header += 1;
            return Ok(());
        } else if is_marked && !self.is_row_despite_mark(fields) {
            self.account.count_margin(Margin::Comment, line);
            return Ok(());
        }
        let is_in_date_column = || fields.filled().any(|at| mapping.fields_of(at).any(Field::is_time));
        if self.data_lines() == 0 && is_lone_date(fields) && !is_in_date_column() {
            self.account.count_margin(Margin::Title, line);
            return Ok(());
        }
        if let Some(column) = mapping.row_count.filter(|_| self.data_lines() == 0) {
            self.seen.stated_rows = whole_number(fields.value(column));
        }
        let is_selected = mapping.selects(fields, |filter| self.seen.filter_values[filter] = true);
        let may_be_footer = self.seen.footers.len() < MAX_FOOTER_LINES;
        let footer = match is_selected {
            true if self.seen.footers.is_empty() => return self.read_row(line, fields, lines, may_be_footer),
            true => self.try_footer(line, fields),
            false => Footer::of(fields, mapping, self.data_lines()),
        };
        if let Some(footer) = footer.filter(|_| may_be_footer) {
            self.seen.footers.push((line.clone(), footer));
            return Ok(());
        }
        for (earlier, _) in std::mem::take(&mut self.seen.footers) {
            self.read_or_filter(&earlier, &Fields::of(&earlier.text, self.shape.delimiter), lines)?;
        }
        self.read_or_filter(line, fields, lines)
    }

    fn read_or_filter(&mut self, line: &Line, fields: &Fields, lines: &mut Lines) -> Result<(), Failure> {
        if self.shape.mapping.selects(fields, |_| {}) {
            return self.read_row(line, fields, lines, false);
        }
        self.account.lines.filtered += 1;
        Ok(())
    }

    /// An id such as `#17`, or a name such as `#1 Telecom`, can open a row. `# ` always opens a comment.
    fn is_row_despite_mark(&self, fields: &Fields) -> bool {
        let mut number_columns = self.shape.mapping.columns_of(Field::Number);
        fields.get(0).get(1).is_some_and(u8::is_ascii_alphanumeric)
            && number_columns.all(|column| column > 0 && is_numeric(fields.value(column)))
    }

    /// The lines so far that are rows, whatever became of them.
    fn data_lines(&self) -> u64 {
        let lines = &self.account.lines;
        lines.data_lines()
    }

    #[inline]
    fn read_row(
        &mut self,
        line: &Line,
        fields: &Fields,
        lines: &mut Lines,
        may_be_footer: bool,
    ) -> Result<(), Failure> {
        loop {
            match self.try_row(line, fields, may_be_footer)? {
                Outcome::Row => {}
                Outcome::Footer(footer) => self.seen.footers.push((line.clone(), footer)),
                Outcome::Doubt(doubt) => {
                    self.settle(doubt, lines)?;
                    continue;
                }
                Outcome::Bad((column, reason)) => {
                    self.account.lines.bad += 1;
                    let fault = Fault { file: self.file.to_owned(), line: line.number, column, reason };
                    self.faults.add(fault, &line.text).map_err(Failure::Other)?;
                }
            }
            return Ok(());
        }
    }

    /// Reads on until the file has shown what it means.
    fn settle(&mut self, doubt: Doubt, lines: &mut Lines) -> io::Result<()> {
        let (Self { shape, habits, seen, changes, .. }, mut fields) = (self, Fields::default());
        if !habits.knows(doubt) {
            lines.look_ahead(changes.scratch_directory(), |line| {
                fields.split(&line.text, shape.delimiter);
                if shape.mapping.selects(&fields, |_| {}) && !starts_as_comment(&line.text) {
                    // A bad row is reported when its turn comes.
                    let _ =
                        shape.mapping.fill(&mut RowBuilder::default(), (&fields, &mut seen.scratch), habits);
                }
                habits.knows(doubt)
            })?;
        }
        habits.settle(doubt);
        Ok(())
    }

    /// For a line after others that may be footers, which must be placed before it is.
    fn try_footer(&mut self, line: &Line, fields: &Fields) -> Option<Footer> {
        let (mut builder, rows) = (RowBuilder::default(), self.data_lines());
        let filled =
            self.shape.mapping.fill(&mut builder, (fields, &mut self.seen.scratch), &mut self.habits);
        match filled.and_then(|()| builder.finish()) {
            Ok(row) => bare_count(line, fields, &row, rows).filter(|_| !self.seen.has_short_numbers),
            Err(_) => Footer::of(fields, &self.shape.mapping, rows),
        }
    }

    #[inline]
    fn try_row(&mut self, line: &Line, fields: &Fields, may_be_footer: bool) -> Result<Outcome, Failure> {
        let rows = self.data_lines();
        let Self { shape, habits, seen, .. } = self;
        let mut builder = RowBuilder::default();
        (habits.remarks, habits.doubt) = Default::default();
        let filled = shape.mapping.fill(&mut builder, (fields, &mut seen.scratch), habits);
        if let Some(doubt) = habits.doubt {
            return Ok(Outcome::Doubt(doubt));
        }
        let is_repeatable = builder.is_independent_of_number() && !fields.has_open_quote;
        let row = match filled.and_then(|()| builder.finish()) {
            Ok(row) => row,
            Err((field, reason)) => {
                let footer = Footer::of(fields, &shape.mapping, rows).filter(|_| may_be_footer);
                return Ok(footer
                    .map_or_else(|| Outcome::Bad((shape.mapping.describe(field), reason)), Outcome::Footer));
            }
        };
        if let Some(footer) =
            bare_count(line, fields, &row, rows).filter(|_| may_be_footer && !seen.has_short_numbers)
        {
            return Ok(Outcome::Footer(footer));
        }
        if let Some(sign) = (!line.is_ended).then(|| seen.last_column.sign_of_cut(fields, shape)).flatten() {
            let reason = format!(
                "{sign} and there is no line end, so the file looks cut; if it is whole, add a line end"
            );
            return Ok(Outcome::Bad((String::new(), reason)));
        }
        let mut remarks = habits.remarks;
        match check_width(fields, shape, &row, self.is_of_cells) {
            Ok(remark) => remark.into_iter().for_each(|remark| remarks.add(remark)),
            Err(fault) => return Ok(Outcome::Bad(fault)),
        }
        remark_on_routing(&row, habits.format.policy.as_deref(), self.changes.list().is_some(), &mut remarks);
        if fields.get(0).starts_with(b"#") {
            remarks.add(Remark::StartsAsComment);
        }
        self.changes.at_line(line.number);
        let content = self.changes.push(&row)?;
        self.account.count_row(line, &row, remarks);
        seen.last_column.remember(fields);
        seen.has_short_numbers |= fields
            .filled()
            .next()
            .is_some_and(|at| matches!(fields.get(at), [b'0'..=b'9', rest @ ..] if rest.len() < 3))
            && fields.filled().count() == 1;
        let is_repeatable = is_repeatable && remarks.is_empty() && !row.record.rn.ends_with(b"x");
        if let Some(repeats) =
            seen.repeats.as_mut().filter(|_| is_repeatable && !self.account.wants_rows_shown())
        {
            repeats.remember(&line.text, row.record.rn, content);
        }
        Ok(Outcome::Row)
    }
}

pub fn cut_at(line: &Line) -> io::Error {
    refusal(format!("line {} has no line end, so the file counts as cut", line.number))
}

/// A count comes after rows. With no line end, it may be all that is left of a row.
#[inline]
fn bare_count(line: &Line, fields: &Fields, row: &Row, rows: u64) -> Option<Footer> {
    let is_sound_number = || row.pattern.first().is_some_and(|number| DialPlan::allows(&number));
    if rows == 0 || fields.filled().nth(1).is_some() {
        return None;
    }
    Footer::of_bare_count(fields, rows, is_sound_number())
        .filter(|footer| line.is_ended || fields.count() > 1 || footer.count == Some(rows))
}

/// Joins the lines of a quoted cell that holds line breaks, unless one of them has a number of its own. Otherwise
/// the quote was a stray one. Returns how many lines it took.
fn join_continuation(
    lines: &mut Lines,
    line: &mut Line,
    fields: &mut Fields,
    shape: &Shape,
) -> io::Result<u64> {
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
            return Ok(index as u64 + 1);
        }
    }
    Ok(0)
}
