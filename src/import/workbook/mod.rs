//! Makes lines of one sheet of an xlsx workbook, as the sheet is shown. Their numbers are the sheet's row numbers.

mod appearance;
mod choice;
mod shown;

use std::fs::File;
use std::io::{self, BufReader};

use calamine::{DataRef, Reader, Xlsx};

use super::MAX_FIELDS;
use super::faults::refusal;
use super::spool::{Cells, Room, Spool, SpoolWriter, check_length};
use crate::store::Sighting;
use appearance::{Appearance, damaged, place_name};
use choice::choose_sheet;
use shown::NumberFormats;

/// Excel's own limit.
const MAX_ROWS: u32 = 1 << 20;

/// `sheet` is a name or a position.
pub fn convert(workbook: &File, sheet: Option<&str>, mut room: Room) -> io::Result<(Spool, Cells)> {
    // The parsers are not ours, and a damaged workbook must be a refusal whatever they make of one.
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| convert_sheet(workbook, sheet, &mut room)))
        .unwrap_or_else(|_| Err(refusal("the workbook is damaged")))
}

fn convert_sheet(file: &File, wanted: Option<&str>, room: &mut Room) -> io::Result<(Spool, Cells)> {
    let mut workbook = Xlsx::new(BufReader::new(file)).map_err(damaged)?;
    let (sheet, note) = choose_sheet(&mut workbook, wanted)?;
    let mut lines = SheetLines {
        appearance: Appearance::of(file, &sheet)?,
        spool: SpoolWriter::new(room.0)?,
        row: None,
        cells: Vec::new(),
        merged: Vec::new(),
        hidden: Sighting::default(),
    };
    let mut cells = workbook.worksheet_cells_reader(&sheet).map_err(damaged)?;
    let mut formats = NumberFormats::of(cells.styles());
    while let Some((cell, style)) = cells.next_cell_with_style_id().map_err(damaged)? {
        let (value, (row, column)) = (cell.get_value(), cell.get_position());
        if matches!(value, DataRef::Empty) {
            continue;
        }
        if row >= MAX_ROWS || column as usize >= MAX_FIELDS || Some(row) < lines.row {
            let row = u64::from(row) + 1;
            return Err(refusal(format!(
                "row {row} is out of order or over the limit of {MAX_FIELDS} columns"
            )));
        }
        let text = formats
            .show(value, style, row)
            .map_err(|reason| refusal(format!("cell {} {reason}", place_name(row, column))))?;
        lines.add((row, column as usize), text, room)?;
    }
    lines.end_row(room)?;

    let SheetLines { appearance, spool, hidden, .. } = lines;
    let hidden_note =
        (hidden.count > 0).then(|| format!("warning: {} hidden row(s) are left out: {hidden}", hidden.count));
    let notes = [note, hidden_note, formats.note()].into_iter().flatten().collect();
    let cells = Cells {
        sheet: Some(sheet),
        hidden_rows: hidden.count,
        hidden_columns: appearance.hidden_columns,
        notes,
    };
    Ok((spool.finish()?, cells))
}

struct SheetLines {
    appearance: Appearance,
    spool: SpoolWriter,
    /// The one that `cells` are of, from 0.
    row: Option<u32>,
    cells: Vec<String>,
    /// By column: the last row that a merged cell is shown beside, and its text.
    merged: Vec<Option<(u32, String)>>,
    hidden: Sighting,
}

impl SheetLines {
    fn add(&mut self, (row, column): (u32, usize), text: String, room: &mut Room) -> io::Result<()> {
        if self.row != Some(row) {
            self.end_row(room)?;
            self.row = Some(row);
        }
        check_length(u64::from(row) + 1, text.len() + self.cells.iter().map(String::len).sum::<usize>())?;
        if let Some(&last_row) = self.appearance.merged_down.get(&(row, column as u32)) {
            self.merged.resize(self.merged.len().max(column + 1), None);
            self.merged[column] = Some((last_row, text.clone()));
        }
        self.cells.resize(self.cells.len().max(column + 1), String::new());
        self.cells[column] = text;
        Ok(())
    }

    fn end_row(&mut self, room: &mut Room) -> io::Result<()> {
        let (Some(row), mut cells) = (self.row, std::mem::take(&mut self.cells)) else { return Ok(()) };
        for (column, merged) in self.merged.iter().enumerate() {
            if let Some((_, text)) = merged.as_ref().filter(|(last_row, _)| row <= *last_row) {
                cells.resize(cells.len().max(column + 1), String::new());
                cells[column].clone_from(text);
            }
        }
        if self.appearance.hidden_rows.contains(&row) {
            self.hidden.add(u64::from(row) + 1);
            return Ok(());
        }
        self.spool.push_cells(u64::from(row) + 1, &cells, room)
    }
}
