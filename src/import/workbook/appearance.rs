//! What a sheet shows besides its cells' values: hidden rows and columns, merged cells, and formulas that have no
//! result yet.

use std::collections::{HashMap, HashSet};
use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufReader};

use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion};
use zip::ZipArchive;

use crate::import::MAX_FIELDS;
use crate::import::faults::refusal;

/// Rows and columns count from 0.
#[derive(Debug, Default)]
pub struct Appearance {
    pub hidden_rows: HashSet<u32>,
    pub hidden_columns: Vec<usize>,
    /// The last row of each merged cell that spans several, by its first row and its column.
    pub merged_down: HashMap<(u32, u32), u32>,
}

pub fn damaged(error: impl Display) -> io::Error {
    refusal(format!("the workbook is damaged: {error}"))
}

/// Such as `C7`.
pub fn place_name(row: u32, column: u32) -> String {
    let letter = |index: u32| char::from(b'A' + (index % 26) as u8);
    format!(
        "{}{}{}",
        String::from_iter((column / 26).checked_sub(1).map(letter)),
        letter(column),
        u64::from(row) + 1
    )
}

impl Appearance {
    pub fn of(file: &File, sheet: &str) -> io::Result<Self> {
        let mut archive = ZipArchive::new(file).map_err(damaged)?;
        let (part, is_recalculated) = find_sheet(&mut archive, sheet)?;
        let (mut appearance, mut next_row) = (Self::default(), 0u32);
        // The cell that is open, whether it has a formula, and the result that is stored.
        let (mut cell, mut has_formula, mut result, mut is_in_result) = (None, false, None::<String>, false);
        each_event(&mut archive, &part, |event| {
            match event {
                Event::Start(element) => match element.local_name().as_ref() {
                    "row" => {
                        let row = number_in(element, "r").map_or(next_row, |number| number.saturating_sub(1));
                        next_row = row.saturating_add(1);
                        appearance.hidden_rows.extend(is_set(element, "hidden").then_some(row));
                    }
                    "col" if is_set(element, "hidden") => {
                        let [first, last] =
                            ["min", "max"].map(|name| number_in(element, name).unwrap_or(1) as usize);
                        let columns = first.saturating_sub(1)..last.min(MAX_FIELDS);
                        let new: Vec<usize> =
                            columns.filter(|column| !appearance.hidden_columns.contains(column)).collect();
                        appearance.hidden_columns.extend(new);
                    }
                    "mergeCell" => appearance
                        .merged_down
                        .extend(attribute(element, "ref").and_then(|area| merged_down(&area))),
                    "c" => {
                        let is_text = attribute(element, "t").as_deref() == Some("str");
                        (cell, has_formula, result) = (Some((attribute(element, "r"), is_text)), false, None);
                    }
                    "f" => has_formula = true,
                    "v" | "is" if has_formula => (result, is_in_result) = (Some(String::new()), true),
                    _ => {}
                },
                Event::Text(text) if is_in_result => result = Some(text.to_string()),
                Event::End(element) if element.local_name().as_ref() == "c" => {
                    let (name, is_text) = cell.take().unwrap_or_default();
                    // Programs that write formulas and cannot work them out store nothing, or 0, and ask Excel to.
                    let is_unknown = match result.as_deref() {
                        None => true,
                        Some("") => !is_text || is_recalculated,
                        Some(result) => result == "0" && is_recalculated,
                    };
                    if has_formula && is_unknown {
                        return Err(refusal(format!(
                            "cell {:.12} has a formula whose result is not stored; open the workbook and save it again",
                            name.unwrap_or_default().escape_debug().to_string()
                        )));
                    }
                    is_in_result = false;
                }
                _ => {}
            }
            Ok(())
        })?;
        Ok(appearance)
    }
}

/// The sheet's part in the archive, and whether the workbook asks for its formulas to be worked out when it is opened.
fn find_sheet(archive: &mut ZipArchive<&File>, sheet: &str) -> io::Result<(String, bool)> {
    let (mut id, mut is_recalculated, mut target) = (None, false, None);
    each_event(archive, "xl/workbook.xml", |event| {
        if let Event::Start(element) = event {
            is_recalculated |= is_set(element, "fullCalcOnLoad");
            if element.local_name().as_ref() == "sheet"
                && attribute(element, "name").as_deref() == Some(sheet)
            {
                id = attribute(element, "id");
            }
        }
        Ok(())
    })?;
    each_event(archive, "xl/_rels/workbook.xml.rels", |event| {
        if let Event::Start(element) = event
            && id.is_some()
            && attribute(element, "Id") == id
        {
            target = attribute(element, "Target");
        }
        Ok(())
    })?;
    let target = target.ok_or_else(|| damaged("a sheet has no part"))?;
    let target = target.trim_start_matches('/');
    Ok((format!("xl/{}", target.strip_prefix("xl/").unwrap_or(target)), is_recalculated))
}

fn each_event(
    archive: &mut ZipArchive<&File>,
    part: &str,
    mut visit: impl FnMut(&Event) -> io::Result<()>,
) -> io::Result<()> {
    let index = archive.file_names_raw().position(|name| name.eq_ignore_ascii_case(part.as_bytes()));
    let part = archive.by_index(index.ok_or_else(|| damaged("a part is missing"))?).map_err(damaged)?;
    let (mut reader, mut buffer) = (Reader::from_reader(BufReader::new(part)), Vec::new());
    reader.config_mut().expand_empty_elements = true;
    loop {
        buffer.clear();
        match reader.read_event_into(&mut buffer).map_err(damaged)? {
            Event::Eof => return Ok(()),
            event => visit(&event)?,
        }
    }
}

fn attribute(element: &BytesStart, name: &str) -> Option<String> {
    let found = element
        .attributes()
        .with_checks(false)
        .flatten()
        .find(|found| found.key.local_name().as_ref() == name)?;
    found.normalized_value(XmlVersion::Implicit1_0).ok().map(Into::into)
}

fn number_in(element: &BytesStart, name: &str) -> Option<u32> {
    attribute(element, name)?.parse().ok()
}

fn is_set(element: &BytesStart, name: &str) -> bool {
    matches!(attribute(element, name).as_deref(), Some("1" | "true"))
}

/// From an area such as `B2:B9`.
fn merged_down(area: &str) -> Option<((u32, u32), u32)> {
    let place = |name: &str| {
        let (letters, digits) =
            name.split_at(name.find(|c: char| !c.is_ascii_uppercase()).filter(|&at| at <= 3)?);
        let column = letters.bytes().fold(0u32, |column, letter| column * 26 + u32::from(letter - b'A') + 1);
        Some((digits.parse::<u32>().ok()?.checked_sub(1)?, column.checked_sub(1)?))
    };
    let (first, last) = area.split_once(':')?;
    let (first, (last_row, _)) = (place(first)?, place(last)?);
    (last_row > first.0).then_some((first, last_row))
}
