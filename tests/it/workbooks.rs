//! A workbook is read as it is shown.

use rust_xlsxwriter::{ExcelDateTime, Format, Formula, Workbook, Worksheet};

use crate::support::tables::{noted, refused, rows};

fn formatted(code: &str) -> Format {
    Format::new().set_num_format(code)
}

/// With a header and a number in each of three rows.
fn sheet_with(fill: impl FnOnce(&mut Worksheet)) -> Vec<u8> {
    let mut workbook = Workbook::new();
    let sheet = workbook.add_worksheet();
    sheet.write_row(0, 0, ["number", "rn", "carrier"]).unwrap();
    sheet.write_column(1, 0, ["+447700900101", "+447700900102", "+447700900103"]).unwrap();
    fill(sheet);
    workbook.save_to_buffer().unwrap()
}

#[test]
fn a_workbook_is_read_by_its_cells_types() {
    let mut workbook = Workbook::new();
    let sheet = workbook.add_worksheet();
    sheet.write(0, 0, "Ports").unwrap().write_row(2, 1, ["Number", "RN", "Carrier", "Valid from"]).unwrap();
    sheet
        .write(3, 1, 447_700_900_123.0)
        .unwrap()
        .write(3, 2, "050456")
        .unwrap()
        .write(3, 3, "A, \"B\"")
        .unwrap();
    let due = ExcelDateTime::parse_from_str("2090-02-01T09:30:00").unwrap();
    sheet.write_with_format(3, 4, due, &Format::new().set_num_format("dd/mm/yyyy")).unwrap();
    workbook.add_worksheet();
    assert_eq!(
        rows(workbook.save_to_buffer().unwrap(), &[]),
        [r#"+447700900123,,050456,"A, ""B""",,,,,2090-02-01T09:30:00Z"#]
    );

    workbook
        .worksheet_from_index(0)
        .unwrap()
        .write(6, 1, 4477009001.0)
        .unwrap()
        .write(6, 2, 1.234_567_890_123_456e17)
        .unwrap();
    refused(workbook.save_to_buffer().unwrap(), &[], &["line 7, column 3 (rn)", "spreadsheet"]);
    workbook.worksheet_from_index(1).unwrap().write(0, 0, "more").unwrap();
    refused(workbook.save_to_buffer().unwrap(), &[], &["both hold data"]);
}

#[test]
fn a_cell_gives_what_its_format_shows() {
    let workbook = sheet_with(|sheet| {
        sheet.write_with_format(1, 0, 7_700_900_101.0, &formatted("\"+44 \"0000\\ 000000")).unwrap();
        sheet
            .write_with_format(2, 0, 2_025_550_143.0, &formatted("[<=9999999]###-####;(###) ###-####"))
            .unwrap();
        sheet.write_with_format(1, 1, 50_456.0, &formatted("000000")).unwrap();
        sheet.write_with_format(2, 1, 447_992_000.0, &formatted("\\+0")).unwrap();
        sheet.write_with_format(3, 1, "012", &formatted("\"D\"@")).unwrap();
        sheet.write_with_format(3, 2, 123.0, &formatted("0.00")).unwrap();
    });
    assert_eq!(
        rows(workbook, &["--country", "US"]),
        ["+12025550143,,+447992000", "+447700900101,,050456", "+447700900103,,D012,123"]
    );
    let hidden = sheet_with(|sheet| _ = sheet.write_with_format(2, 1, 500.0, &formatted(";;;")).unwrap());
    refused(hidden, &[], &["cell B3", "hides"]);
    let formula = sheet_with(|sheet| _ = sheet.write(2, 1, Formula::new("500+1")).unwrap());
    refused(formula, &[], &["cell B3", "formula"]);
    let worked_out =
        sheet_with(|sheet| _ = sheet.write(2, 1, Formula::new("500+1").set_result("501")).unwrap());
    assert_eq!(rows(worked_out, &[])[1], "+447700900102,,501");
}

#[test]
fn merged_and_hidden_cells_count_as_they_look() {
    let merged = sheet_with(|sheet| _ = sheet.merge_range(1, 1, 2, 1, "D012", &Format::new()).unwrap());
    assert_eq!(rows(merged, &[]), ["+447700900101,,D012", "+447700900102,,D012", "+447700900103"]);
    let hidden_row = sheet_with(|sheet| _ = sheet.set_row_hidden(2).unwrap());
    assert_eq!(noted(hidden_row, &[], &["1 hidden row(s)", "line 3"]), ["+447700900101", "+447700900103"]);
    let hidden_column =
        sheet_with(|sheet| _ = sheet.write(1, 1, "D012").unwrap().set_column_hidden(1).unwrap());
    refused(&hidden_column, &[], &["column 2 (rn) is hidden", "--map 'rn={2}'"]);
    assert_eq!(rows(&hidden_column, &["--map", "rn={2}"])[0], "+447700900101,,D012");
}

#[test]
fn the_sheet_with_the_table_is_found_and_a_date_may_have_its_time_beside_it() {
    let mut workbook = Workbook::new();
    workbook.add_worksheet().set_name("Read me").unwrap().write_row(0, 0, ["Call", "+441632960000"]).unwrap();
    let sheet = workbook.add_worksheet().set_name("Ports").unwrap();
    sheet.write_row(0, 0, ["number", "valid_from", "time"]).unwrap().write(1, 0, "+447700900101").unwrap();
    sheet
        .write_with_format(1, 1, ExcelDateTime::from_ymd(2090, 7, 1).unwrap(), &formatted("dd/mm/yyyy"))
        .unwrap();
    sheet.write_with_format(1, 2, ExcelDateTime::from_hms(9, 30, 0).unwrap(), &formatted("hh:mm")).unwrap();
    let old = workbook.add_worksheet().set_name("Old").unwrap().set_hidden(true);
    old.write_column(0, 0, ["number", "+447700900999"]).unwrap();
    let workbook = workbook.save_to_buffer().unwrap();

    assert_eq!(
        noted(&workbook, &[], &["\"Read me\", \"Old\""]),
        ["+447700900101,,,,,,,,2090-07-01T09:30:00Z"]
    );
    let flags = ["--map", "valid_from={2} {3}", "--time-zone", "Europe/London", "--sheet", "2"];
    assert_eq!(rows(&workbook, &flags), ["+447700900101,,,,,,,,2090-07-01T08:30:00Z"]);
    assert_eq!(rows(&workbook, &["--sheet", "old"]), ["+447700900999"]);
    refused(&workbook, &["--sheet", "New"], &["no sheet \"New\"", "\"Ports\""]);
    refused("number\n+447700900101\n", &["--sheet", "1"], &["not a workbook"]);
}

#[test]
fn one_long_text_in_many_cells_is_refused_before_it_fills_the_disk() {
    let long = "a".repeat(30_000);
    let workbook = sheet_with(|sheet| (1..3000).for_each(|row| _ = sheet.write(row, 2, &long).unwrap()));
    assert!(workbook.len() < 100_000);
    refused(workbook, &[], &["200 times its size"]);
}
