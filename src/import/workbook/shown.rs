//! The text that a cell shows: its value under its number format.

use calamine::{DataRef, ExcelDateTime, Style};
use ssfmt::{FormatOptions, NumberFormat};

use crate::store::Sighting;

/// A spreadsheet keeps 15 digits, so a longer number has lost some.
const LEAST_INEXACT: f64 = 1e15;
/// Excel's own limit.
const MAX_FORMAT_BYTES: usize = 255;

/// Those of a workbook, by style.
pub struct NumberFormats {
    codes: Vec<String>,
    options: FormatOptions,
    /// The rows with a date whose time of day is not shown.
    unshown_times: Sighting,
}

impl NumberFormats {
    pub fn of(styles: &[Style]) -> Self {
        let code = |style: &Style| style.number_format.as_ref().map(|format| format.format_code.clone());
        let codes = styles.iter().map(|style| code(style).unwrap_or_default()).collect();
        Self { codes, options: FormatOptions::default(), unshown_times: Sighting::default() }
    }

    /// The error follows the cell's name.
    pub fn show(&mut self, value: &DataRef, style: usize, row: u32) -> Result<String, String> {
        let code = self.codes.get(style).map_or("", String::as_str);
        let is_general = matches!(code, "" | "@") || code.eq_ignore_ascii_case("general");
        let unreadable =
            || format!("has the number format {code:.60?}, which cannot be followed; format it as text");
        let format = |code: &str| {
            Some(code)
                .filter(|code| code.len() <= MAX_FORMAT_BYTES)
                .and_then(|code| NumberFormat::parse(code).ok())
                .ok_or_else(unreadable)
        };
        // The fourth section is for text, or else the last, if that has a place for it.
        let text_section =
            code.split(';').nth(3).or(code.rsplit(';').next().filter(|last| last.contains('@')));
        let of_text = |text: &str| match text_section.filter(|_| !is_general) {
            Some(section) => Ok((
                format(&format!("0;0;0;{section}"))?.format_text(text, &self.options),
                !text.trim().is_empty(),
            )),
            None => Ok::<_, String>((text.to_owned(), false)),
        };
        let of_number = |number: f64| match number {
            // The reader refuses this form, as a number that has lost digits.
            _ if number.abs() >= LEAST_INEXACT => Ok((format!("{number:.5E}").replace('E', "E+"), false)),
            _ if code.starts_with(';') => Ok((String::new(), true)),
            // A narrow column shows an exponent in place of digits that are all there.
            _ if is_general || code.to_ascii_uppercase().contains("E+0") => Ok((number.to_string(), false)),
            _ => Ok::<_, String>((
                format(code)?.try_format(number, &self.options).map_err(|_| unreadable())?,
                true,
            )),
        };
        let (text, must_show) = match value {
            DataRef::Empty => (String::new(), false),
            DataRef::Int(number) => of_number(*number as f64)?,
            DataRef::Float(number) => of_number(*number)?,
            DataRef::Bool(value) => (value.to_string(), false),
            DataRef::SharedString(text) => of_text(text)?,
            DataRef::String(text) => of_text(text)?,
            DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => (text.clone(), false),
            DataRef::DateTime(time) => {
                if time.as_f64().fract() != 0.0 && !code.contains(['h', 'H']) {
                    self.unshown_times.add(u64::from(row) + 1);
                }
                (show_time(time), false)
            }
            DataRef::Error(error) => (error.to_string(), false),
        };
        match must_show && text.trim().is_empty() {
            true => Err("holds a value that its format hides; show it, or clear it".to_owned()),
            false => Ok(text),
        }
    }

    pub fn note(&self) -> Option<String> {
        let rows = &self.unshown_times;
        (rows.count > 0).then(|| {
            format!("{} date(s) hold a time of day that is not shown, and is read: {rows}", rows.count)
        })
    }
}

/// In ISO 8601, since the order of day and month that is shown depends on who looks.
fn show_time(time: &ExcelDateTime) -> String {
    let (year, month, day, hour, minute, second, _) = time.to_ymd_hms_milli();
    let (date, clock) =
        (format!("{year:04}-{month:02}-{day:02}"), format!("{hour:02}:{minute:02}:{second:02}"));
    match time.as_f64() {
        days if days < 1.0 => clock,
        days if days.fract() == 0.0 => date,
        _ => format!("{date} {clock}"),
    }
}
