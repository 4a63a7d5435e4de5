//! Which of a workbook's sheets holds the table.

use std::io::{self, Read, Seek};

use calamine::{DataRef, Reader, SheetType, SheetVisible, Xlsx};

use super::appearance::damaged;
use crate::import::faults::refusal;
use crate::import::margins::{is_numeric, may_be_number};
use crate::import::template::plain_name;

const NAMES_OF_NOTES: [&str; 10] =
    ["readme", "note", "info", "cover", "legend", "instruction", "about", "contents", "disclaimer", "help"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Holds {
    Nothing,
    /// Sentences, and no number.
    Prose,
    Data,
}

/// Also returns a note on the sheets that are left out.
pub fn choose_sheet<R: Read + Seek>(
    workbook: &mut Xlsx<R>,
    wanted: Option<&str>,
) -> io::Result<(String, Option<String>)> {
    let sheets: Vec<_> = workbook
        .sheets_metadata()
        .iter()
        .filter(|sheet| sheet.typ == SheetType::WorkSheet)
        .cloned()
        .collect();
    let list = |names: Vec<&String>| {
        names.iter().take(20).map(|name| format!("{name:?}")).collect::<Vec<_>>().join(", ")
    };
    if let Some(wanted) = wanted {
        let by_name = sheets.iter().find(|sheet| sheet.name.to_lowercase() == wanted.to_lowercase());
        let by_position = || sheets.get(wanted.parse::<usize>().ok()?.checked_sub(1)?);
        return by_name.or_else(by_position).map(|sheet| (sheet.name.clone(), None)).ok_or_else(|| {
            refusal(format!(
                "it has no sheet {wanted:?}; it has {}",
                list(sheets.iter().map(|sheet| &sheet.name).collect())
            ))
        });
    }
    let (mut tables, mut others) = (Vec::new(), Vec::new());
    for sheet in &sheets {
        let name = plain_name(sheet.name.as_bytes());
        let is_aside = sheet.visible != SheetVisible::Visible
            || NAMES_OF_NOTES.iter().any(|start| name.starts_with(start));
        match content_of(workbook, &sheet.name)? {
            Holds::Nothing => {}
            Holds::Data if !is_aside => tables.push(&sheet.name),
            _ => others.push((&sheet.name, sheet.visible)),
        }
    }
    match (&tables[..], &others[..]) {
        ([only], []) | ([], [(only, SheetVisible::Visible)]) => Ok(((*only).clone(), None)),
        ([only], _) => {
            let others = list(others.iter().map(|(name, _)| *name).collect());
            Ok((
                (*only).clone(),
                Some(format!("sheet {only:?} is read; these hidden sheets or notes are left out: {others}")),
            ))
        }
        ([one, other, ..], _) => {
            Err(refusal(format!("sheets {one:?} and {other:?} both hold data; choose one with --sheet")))
        }
        ([], []) => Err(refusal("it is empty")),
        ([], _) => {
            let others = list(others.iter().map(|(name, _)| *name).collect());
            Err(refusal(format!("no sheet that is shown holds a table; choose one of {others} with --sheet")))
        }
    }
}

/// As far as the first thousand cells show.
fn content_of<R: Read + Seek>(workbook: &mut Xlsx<R>, sheet: &str) -> io::Result<Holds> {
    let mut cells = workbook.worksheet_cells_reader(sheet).map_err(damaged)?;
    let (mut seen, mut has_sentence) = (0, false);
    while let Some(cell) = cells.next_cell().map_err(damaged)?.filter(|_| seen < 1000) {
        let text = match cell.get_value() {
            DataRef::Empty => continue,
            DataRef::SharedString(text) => text,
            DataRef::String(text) => text.as_str(),
            DataRef::DateTime(_) => "a date",
            _ => return Ok(Holds::Data),
        };
        if text.len() < 64 && is_numeric(text.as_bytes()) && may_be_number(text.as_bytes()) {
            return Ok(Holds::Data);
        }
        seen += usize::from(!text.is_empty());
        has_sentence |= text.split_whitespace().nth(2).is_some();
    }
    Ok(if seen == 0 {
        Holds::Nothing
    } else if has_sentence {
        Holds::Prose
    } else {
        Holds::Data
    })
}
