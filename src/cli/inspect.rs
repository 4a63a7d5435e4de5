//! `portway inspect`.

use serde_json::{Value, json};

use super::files::{CommonArgs, read_file};
use super::{Location, Output};
use crate::import::{Detected, Fault, Faults, Input, Reading};
use crate::live::now;
use crate::report::Columns;
use crate::store::Store;

#[derive(Debug, clap::Args)]
#[command(
    mut_arg("dry_run", |flag| flag.hide(true)),
    mut_arg("skip_bad", |flag| flag.help("Exit with status 0 even if some rows are bad")),
    after_help = "\
It needs no data directory, and changes nothing. It takes the country and the routes from the configuration,
if there is one. The exit status is 1 if apply would refuse the file.

Examples:
  portway inspect ports.csv
  portway inspect --layout ofcom S7.csv"
)]
pub struct Args {
    #[command(flatten)]
    common: CommonArgs,
}

pub fn run(Args { common }: &Args, location: &Location, output: &mut Output) -> anyhow::Result<()> {
    let (format, scratch) = (common.format(&location.config()?)?, tempfile::tempdir()?);
    let mut refusal = Ok(());
    for path in &common.files {
        let (mut changes, mut faults) =
            (Store::new(scratch.path()).changes(now())?.for_list(common.list.name()), Faults::counting());
        let mut reading = read_file(path, None, &format, (&mut changes, &mut faults))?;
        reading.notes = changes.into_notes()?;
        reading.flags.extend(faults.listed().iter().flat_map(flags_in));
        reading.flags.extend((reading.lines.bad > 0).then(|| "--skip-bad".to_owned()));
        let mut flags = Vec::new();
        reading.flags.retain(|flag| (!flags.contains(flag)).then(|| flags.push(flag.clone())).is_some());

        let name = Input::name_of(path);
        output
            .result(&as_json(&name, &reading, faults.listed()), describe(&name, &reading, faults.listed()))?;
        if reading.lines.bad > 0 && (!common.skip_bad || reading.lines.rows == 0) {
            refusal =
                Err(anyhow::anyhow!("{name}: {} row(s) are bad, so it would be refused", reading.lines.bad));
        }
    }
    refusal
}

/// Those that a bad row's cure names.
fn flags_in(fault: &Fault) -> impl Iterator<Item = String> {
    let flags = [
        "--country CC",
        "--date-order dmy|mdy",
        "--time-zone ZONE",
        "--encoding NAME",
        "--value action:FROM=TO",
    ];
    let is_named = |flag: &&str| flag.split(' ').next().is_some_and(|name| fault.reason.contains(name));
    flags.into_iter().filter(is_named).map(str::to_owned)
}

fn first_rows(reading: &Reading) -> impl Iterator<Item = (u64, Columns)> {
    reading
        .first_rows
        .iter()
        .map(|row| (row.line, Columns::of_action(row.pattern, &row.record(), row.action)))
}

fn as_json(name: &str, reading: &Reading, faults: &[Fault]) -> Value {
    let rows = first_rows(reading).map(|(line, row)| json!({"line": line, "row": row.to_json()}));
    let faults = faults
        .iter()
        .map(|fault| json!({"line": fault.line, "column": fault.column, "reason": fault.reason}));
    json!({
        "file": name,
        "detected": reading.detected,
        "lines": reading.lines,
        "first_rows": rows.collect::<Value>(),
        "numbers": reading.numbers,
        "prefixes": reading.prefixes,
        "faults": faults.collect::<Value>(),
        "notes": reading.notes,
        "flags": reading.flags,
    })
}

fn describe(name: &str, reading: &Reading, faults: &[Fault]) -> String {
    let mut lines = vec![format!("file: {name}")];
    lines.extend(describe_detected(&reading.detected));
    let counts = json!(reading.lines);
    let counts = counts.as_object().into_iter().flatten().map(|(reason, count)| format!("{count} {reason}"));
    lines.push(format!("lines: {}", counts.collect::<Vec<_>>().join(", ")));
    for (country, by_length) in &reading.numbers {
        let counts = by_length.iter().map(|(length, count)| format!("{count} with {length} digits"));
        lines.push(format!("numbers after +{country}: {}", counts.collect::<Vec<_>>().join(", ")));
    }
    lines.extend(
        reading.prefixes.iter().map(|(country, count)| format!("prefixes under +{country}: {count}")),
    );
    lines.extend(first_rows(reading).map(|(line, row)| format!("line {line}: {row}")));
    lines.extend(faults.iter().map(|fault| format!("bad: {fault}")));
    lines.extend(reading.notes.iter().map(|note| format!("note: {note}")));
    lines.extend(reading.flags.iter().map(|flag| format!("would settle a doubt: {flag}")));
    lines.join("\n")
}

fn describe_detected(detected: &Detected) -> impl Iterator<Item = String> {
    let found = [
        ("format", Some(detected.containers.join(", "))),
        ("sheet", detected.sheet.as_ref().map(|sheet| format!("{sheet:?}"))),
        ("encoding", detected.encoding.map(str::to_owned)),
        (
            "delimiter",
            detected.delimiter.map(|mark| if mark == '\t' { "tab".to_owned() } else { mark.to_string() }),
        ),
        ("header", Some(detected.header_line.map_or("none".to_owned(), |line| format!("line {line}")))),
        ("layout", detected.layout.clone()),
        ("country", detected.country.map(str::to_owned)),
        ("columns", Some(detected.columns.join("  "))),
    ];
    found.into_iter().filter_map(|(what, found)| Some(format!("{what}: {}", found?)))
}
