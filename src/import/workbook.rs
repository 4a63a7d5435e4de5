//! Writes an xlsx workbook's one sheet as CSV, a line per row, so that the ordinary
//! reader takes it from there and its line numbers are the sheet's row numbers.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Write};

use calamine::{DataRef, Reader, Xlsx, XlsxError};

use super::MAX_FIELDS;
use super::faults::refusal;

/// Excel's own limit.
const MAX_ROWS: u32 = 1 << 20;

pub fn write_as_csv(workbook: &File, text: &File) -> io::Result<()> {
    // The parser is not ours, and a damaged workbook must be a refusal whatever it makes of one.
    std::panic::catch_unwind(|| convert(workbook, text))
        .unwrap_or_else(|_| Err(refusal("the workbook is damaged")))
}

fn convert(workbook: &File, text: &File) -> io::Result<()> {
    let broken = |error: XlsxError| refusal(format!("the workbook is damaged: {error}"));
    let mut workbook = Xlsx::new(BufReader::new(workbook)).map_err(broken)?;
    let mut text = BufWriter::new(text);
    let mut used_sheet: Option<String> = None;
    for sheet in workbook.sheet_names() {
        let mut cells = match workbook.worksheet_cells_reader(&sheet) {
            Err(XlsxError::NotAWorksheet(_)) => continue,
            cells => cells.map_err(broken)?,
        };
        let (mut at_row, mut at_column) = (0, 0);
        while let Some(cell) = cells.next_cell().map_err(broken)? {
            let (value, (row, column)) = (cell_text(cell.get_value()), cell.get_position());
            if value.is_empty() {
                continue;
            }
            let used = used_sheet.get_or_insert_with(|| sheet.clone());
            if *used != sheet {
                return Err(refusal(format!(
                    "sheets {used:?} and {sheet:?} both hold data; save each as its own file"
                )));
            }
            if row >= MAX_ROWS || column as usize >= MAX_FIELDS || (row, column) < (at_row, at_column) {
                return Err(refusal(format!(
                    "row {} is out of order or over the limit of {MAX_FIELDS} columns",
                    row as u64 + 1
                )));
            }
            if row > at_row {
                text.write_all(&b"\n".repeat((row - at_row) as usize))?;
                (at_row, at_column) = (row, 0);
            }
            text.write_all(&b",".repeat((column - at_column) as usize))?;
            at_column = column;
            write!(text, "\"{}\"", value.replace('"', "\"\"").replace(['\r', '\n'], " "))?;
        }
    }
    text.write_all(b"\n")?;
    text.flush()
}

fn cell_text(value: &DataRef) -> String {
    match value {
        DataRef::Empty => String::new(),
        DataRef::Int(value) => value.to_string(),
        // A spreadsheet keeps 15 digits, so a longer number has lost some; this form is refused as such.
        DataRef::Float(value) if value.abs() >= 1e15 => format!("{value:.5E}").replace('E', "E+"),
        DataRef::Float(value) => value.to_string(),
        DataRef::Bool(value) => value.to_string(),
        DataRef::SharedString(text) => (*text).to_owned(),
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => text.clone(),
        DataRef::DateTime(time) => {
            let (year, month, day, hour, minute, second, _) = time.to_ymd_hms_milli();
            format!("{year:04}-{month:02}-{day:02} {hour:02}:{minute:02}:{second:02}")
        }
        DataRef::Error(error) => error.to_string(),
    }
}
