//! A known table, written in many ways, comes back the same or is refused with a cause.

use std::collections::BTreeSet;

use fastrand::Rng;
use portway::import::{Faults, FormatOptions, Import, Input};
use portway::report::Columns;
use portway::store::{Difference, Options, Store};

use crate::support::tables::{gzip, zip};

const NOW: i64 = 1_800_000_000;

/// The code, the trunk prefix, and a national number less its last four digits.
const COUNTRIES: [(&str, &str, &str, &str); 6] = [
    ("GB", "44", "0", "770090"),
    ("US", "1", "", "202555"),
    ("AU", "61", "0", "49157"),
    ("FR", "33", "0", "63998"),
    ("IT", "39", "", "393555"),
    ("RU", "7", "8", "900555"),
];
const CARRIERS: [&str; 7] =
    ["Acme", "A, B; C", "T\u{e9}l\u{e9}com Fran\u{e7}aise", "0123", "5\" | 6", "Total", "R&D <x>"];

struct Row {
    national: String,
    /// It covers this number and the next 99.
    is_range: bool,
    rn: &'static str,
    carrier: &'static str,
    day: Option<(u8, u8)>,
}

fn pick<T: Copy>(random: &mut Rng, options: &[T]) -> T {
    options[random.usize(..options.len())]
}

fn spell_number(random: &mut Rng, (code, trunk): (&str, &str), row: &Row, style: usize) -> String {
    let (head, rest) = row.national.split_at(3);
    let (middle, tail) = rest.split_at(rest.len() - 4);
    let number = match style {
        0 => format!("+{code}{}", row.national),
        1 => format!("+{code} {head} {middle} {tail}"),
        2 => format!("00{code}{}", row.national),
        3 => format!("({trunk}{head}) {middle}.{tail}"),
        4 => format!("{code}{}", row.national),
        5 => format!("tel:+{code}-{head}-{middle}-{tail}"),
        6 => format!("+{code}\u{a0}{trunk}{}", row.national),
        _ => row.national.clone(),
    };
    match (row.is_range, random.usize(..4)) {
        (true, 0) => format!("{}xx", &number[..number.len() - 2]),
        (true, 1) => format!("{number}-99"),
        (true, 2) => format!("{number} to {}99", &number[..number.len() - 2].replace("tel:", "")),
        (true, _) => format!("{number}..{}99", &tail[..2]),
        (false, 0) => format!("=\"{number}\""),
        (false, 1) if number.bytes().all(|byte| byte.is_ascii_digit()) => format!("{number}.0"),
        (false, _) => number,
    }
}

/// The file, and the flags that a user would give it.
fn write(
    random: &mut Rng,
    (country, code, trunk, _): (&str, &str, &str, &str),
    rows: &[Row],
) -> (Vec<u8>, FormatOptions) {
    let mut options = FormatOptions { country: Some(country.to_owned()), ..FormatOptions::default() };
    let (number_style, date_style, empty) =
        (random.usize(..8), random.usize(..5), pick(random, &["", "NULL", "N/A"]));
    let mut order = [0, 1, 2, 3];
    random.shuffle(&mut order);
    let names = order.map(|column| ["number", "rn", "carrier", "valid_from"][column]);
    let cells_of = |row: &Row| {
        let date = row.day.map_or(empty.to_owned(), |(day, month)| match date_style {
            0 => format!("2090-{month:02}-{day:02}T09:30:00Z"),
            1 => format!("{day}/{month}/2090 09:30"),
            2 => format!("{month}/{day}/2090 9:30\u{202f}AM"),
            3 => format!("{day:02}.{month:02}.2090 10:30 CET"),
            _ => format!("2090{month:02}{day:02}093000"),
        });
        let rn = if row.rn.is_empty() { empty } else { row.rn };
        let cells = [
            spell_number(random, (code, trunk), row, number_style),
            rn.to_owned(),
            row.carrier.to_owned(),
            date,
        ];
        order.map(|column| cells[column].clone())
    };
    let table: Vec<[String; 4]> = rows.iter().map(cells_of).collect();

    let text = if random.usize(..6) == 0 {
        let element = |(name, cell): (&&str, &String)| {
            format!("<{name}>{}</{name}>", cell.replace('&', "&amp;").replace('<', "&lt;"))
        };
        let row = |cells: &[String; 4]| {
            format!("<port>{}</port>\n", names.iter().zip(cells).map(element).collect::<String>())
        };
        format!("<ports>\n{}</ports>\n", table.iter().map(row).collect::<String>())
    } else {
        let (delimiter, quotes_all) = (pick(random, &[",", ";", "\t", "|", "~"]), random.bool());
        let quote = |cell: &String| match quotes_all || cell.contains(delimiter) {
            true => format!("\"{}\"", cell.replace('"', "\"\"")),
            false => cell.clone(),
        };
        let mut lines: Vec<String> =
            table.iter().map(|cells| cells.each_ref().map(quote).join(delimiter)).collect();
        for _ in 0..random.usize(..3) {
            lines.insert(random.usize(..=lines.len()), pick(random, &["", "# a, b; c | d"]).to_owned());
        }
        let has_header = random.usize(..3) > 0;
        if has_header {
            lines.insert(0, names.map(|name| name.to_uppercase().replace('_', " ")).join(delimiter));
        } else {
            options.map = (1..).zip(names).map(|(position, name)| format!("{name}={{{position}}}")).collect();
        }
        lines.splice(
            ..0,
            pick(random, &[&[][..], &["Ported numbers, by day", ""], &["2027-01-15"]])
                .iter()
                .map(|&line| line.to_owned()),
        );
        lines.extend(
            random.bool().then(|| {
                pick(random, &["Total: {}", "{} rows", "EOF"]).replace("{}", &rows.len().to_string())
            }),
        );
        let end = pick(random, &["\n", "\r\n", "\r"]);
        lines.join(end) + if random.usize(..4) == 0 { "" } else { end }
    };
    let bytes = match random.usize(..5) {
        0 => format!("\u{feff}{text}").into_bytes(),
        1 => format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        2 if !text.contains('\u{202f}') => encoding_rs::WINDOWS_1252.encode(&text).0.into_owned(),
        _ => text.into_bytes(),
    };
    let packed = match random.usize(..5) {
        0 => gzip(&bytes),
        1 => zip(&[("ports.txt", &bytes)]),
        _ => bytes,
    };
    (packed, options)
}

fn read(store: &Store, bytes: &[u8], options: &FormatOptions) -> Result<BTreeSet<String>, String> {
    let (mut changes, mut faults, format) =
        (store.changes(NOW).unwrap(), Faults::default(), options.format(None).unwrap());
    let mut import =
        Import { format: &format, changes: &mut changes, faults: &mut faults, progress: &|_| {} };
    let read = import.read(Input { name: "file".to_owned(), bytes: &mut &bytes[..], arrival: None });
    read.and_then(|_| faults.finish()).map_err(|error| error.to_string())?;
    let mut rows = BTreeSet::new();
    let mut list = |key: &Difference| {
        rows.extend(key.after.iter().map(|record| Columns::of(key.pattern, record).to_string()))
    };
    store.build(changes, Options { dry_run: Some(&mut list), ..Options::default() }).unwrap();
    Ok(rows)
}

#[test]
fn a_table_comes_back_the_same_or_is_refused_with_its_cause() {
    let directory = tempfile::tempdir().unwrap();
    let store = Store::new(directory.path());
    let cases = std::env::var("PORTWAY_FILE_CASES").map_or(1500, |count| count.parse().unwrap());
    let mut refusals = 0;
    for seed in 0..cases {
        let mut random = Rng::with_seed(seed);
        let country @ (_, code, _, start) = pick(&mut random, &COUNTRIES);
        let row = |block: usize| {
            let is_range = random.usize(..5) == 0;
            Row {
                national: format!("{start}{block:02}{:02}", if is_range { 0 } else { random.u8(..100) }),
                is_range,
                rn: pick(&mut random, &["", "D012", "050456", "+447992000"]),
                carrier: pick(&mut random, &CARRIERS),
                day: random.bool().then(|| (random.u8(1..=28), random.u8(1..=12))),
            }
        };
        let rows: Vec<Row> = (0..1 + seed as usize % 20).map(row).collect();
        let stored = |row: &Row| {
            let last = if row.is_range {
                format!(" last=+{code}{}99", &row.national[..row.national.len() - 2])
            } else {
                String::new()
            };
            let rn = if row.rn.is_empty() { String::new() } else { format!(" rn={}", row.rn) };
            let date = row.day.map(|(day, month)| format!(" valid_from=2090-{month:02}-{day:02}T09:30:00Z"));
            format!("+{code}{}{last}{rn} carrier={}{}", row.national, row.carrier, date.unwrap_or_default())
        };
        let (bytes, options) = write(&mut random, country, &rows);
        match read(&store, &bytes, &options) {
            Ok(read) => {
                assert_eq!(read, rows.iter().map(stored).collect(), "seed {seed}: {}", bytes.escape_ascii())
            }
            Err(refusal) => {
                let causes = ["--date-order", "--encoding", "no line end", "or the range from"];
                assert!(
                    causes.iter().any(|cause| refusal.contains(cause)),
                    "seed {seed}: {refusal}\n{}",
                    bytes.escape_ascii()
                );
                refusals += 1;
            }
        }
    }
    assert!(refusals * 6 < cases, "{refusals} of {cases} were refused");
}
