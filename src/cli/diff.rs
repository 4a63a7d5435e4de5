//! `portway diff`, and the listing of a dry run.

use anyhow::Context;
use serde_json::json;

use super::{Location, Output};
use crate::live::now;
use crate::report::Columns;
use crate::snapshot::{Record, Timestamp};
use crate::store::{Difference, KeyChange, Verification, differences};

#[derive(Debug, clap::Args)]
#[command(after_help = "\
The output is a delta that apply reads. With --json it gives each key's rows before and after.

Examples:
  portway diff --data ./data            what the latest generation changed
  portway diff --data ./data 38 41")]
pub struct Args {
    /// The earlier generation [default: the one before the current]
    from: Option<u64>,
    /// The later generation [default: the current one]
    to: Option<u64>,
}

pub fn run(args: &Args, location: &Location, output: &mut Output) -> anyhow::Result<()> {
    let (_, store) = location.open()?;
    let to = store.load_or_current(args.to, Verification::Checksums)?;
    let from = args.from.or(Some(to.number() - 1).filter(|&before| before > 0));
    let from = store.load(
        from.context("there is only one generation; `portway dump` prints it")?,
        Verification::Beyond(&to.table),
    )?;
    let now = now();
    output.header()?;
    for difference in differences(&from.table, &to.table, now) {
        if output.json { describe(&difference, output)? } else { write_delta(&difference, now, output)? }
    }
    Ok(())
}

/// The rows that take a key from what it was to what it is.
fn write_delta(
    Difference { pattern, before, after }: &Difference,
    now: Timestamp,
    output: &mut Output,
) -> anyhow::Result<()> {
    if let Some(scheduled) = before.iter().find(|record| record.valid_from > now) {
        output.row(&Columns::action_on(*pattern, scheduled, "cancel"))?;
    }
    let is_current = |record: &&Record| record.valid_from <= now;
    if let (Some(gone), None) = (before.iter().find(is_current), after.iter().find(is_current)) {
        output.row(&Columns::action_on(*pattern, gone, "delete"))?;
    }
    after.iter().try_for_each(|record| output.row(&Columns::of(*pattern, record)))
}

/// One key's rows before and after, for a person or a script.
pub fn describe(difference: &Difference, output: &mut Output) -> anyhow::Result<()> {
    let rows = |records: &[Record]| -> Vec<Columns> {
        records.iter().map(|record| Columns::of(difference.pattern, record)).collect()
    };
    let (before, after) = (rows(&difference.before), rows(&difference.after));
    if output.json {
        let objects = |rows: &[Columns]| rows.iter().map(Columns::to_json).collect::<Vec<_>>();
        let number = difference.pattern.number_column();
        return output.line(json!({"change": difference.change(), "number": number, "before": objects(&before), "after": objects(&after)}));
    }
    let text = |rows: &[Columns]| rows.iter().map(Columns::to_string).collect::<Vec<_>>().join(", then ");
    match difference.change() {
        KeyChange::Added => output.line(format_args!("add     {}", text(&after))),
        KeyChange::Changed => output.line(format_args!("change  {} (was {})", text(&after), text(&before))),
        KeyChange::Removed => output.line(format_args!("remove  {}", text(&before))),
    }
}
