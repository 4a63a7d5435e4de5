//! `portway diff`, and the listing of a dry run.

use anyhow::Context;
use serde_json::json;

use super::{ListFlag, Location, Output};
use crate::live::now;
use crate::report::{Columns, extra_columns};
use crate::snapshot::{Record, Timestamp};
use crate::store::{Action, Difference, KeyChange, Verification, differences};

#[derive(Debug, clap::Args)]
#[command(after_help = "\
The output is a delta that apply reads. With --json it gives each key's rows before and after.

Examples:
  portway diff --data ./data            what the latest generation changed
  portway diff --data ./data 38 41")]
pub struct Args {
    /// The earlier generation [default: the one before the current, or before the list's latest change]
    from: Option<u64>,
    /// The later generation [default: the current one]
    to: Option<u64>,
    #[command(flatten)]
    list: ListFlag,
}

pub fn run(args: &Args, location: &Location, output: &mut Output) -> anyhow::Result<()> {
    let (_, store) = location.open()?;
    let (list, newest) =
        (args.list.name(), store.newest()?.ok_or_else(|| store.absence_of(args.list.name()))?);
    let to = store.load_part(args.to.unwrap_or(newest), list, Verification::Checksums)?;
    // For a list, the generation before the current one most often differs in something else.
    let before =
        list.and_then(|list| to.manifest.lists.get(list)).filter(|_| to.manifest.event.list.as_ref() != list);
    let before = before.and_then(|list| list.summary.undo_to).unwrap_or(to.number() - 1);
    let from = args.from.or(Some(before).filter(|&before| before > 0));
    let from = from.context("there is only one generation; `portway dump` prints it")?;
    let from = store.load_part(from, list, Verification::Beyond(&to.table))?;
    if !from.exists() && !to.exists() {
        return Err(store.absence_of(list).into());
    }
    let now = now();
    let with_extras = to
        .table
        .may_have(|record| !record.extras.0.is_empty())
        .then(|| differences(&from.table, &to.table, now));
    output.header(|| {
        extra_columns(with_extras.into_iter().flatten().flat_map(|difference| difference.after))
    })?;
    for difference in differences(&from.table, &to.table, now) {
        if output.json { describe(&difference, output)? } else { write_delta(&difference, now, output)? }
    }
    Ok(())
}

/// The rows that take a key from what it was to what it is.
fn write_delta(
    Difference { pattern, before, after, .. }: &Difference,
    now: Timestamp,
    output: &mut Output,
) -> anyhow::Result<()> {
    if let Some(scheduled) = before.iter().find(|record| record.valid_from > now) {
        output.row(&Columns::action_on(*pattern, scheduled, Action::Cancel))?;
    }
    let is_current = |record: &&Record| record.valid_from <= now;
    if let (Some(gone), None) = (before.iter().find(is_current), after.iter().find(is_current)) {
        output.row(&Columns::action_on(*pattern, gone, Action::Delete))?;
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
        let mut line = json!({"change": difference.change(), "number": number, "before": objects(&before), "after": objects(&after)});
        difference.list.inspect(|list| line["list"] = json!(list));
        return output.line(line);
    }
    let text = |rows: &[Columns]| rows.iter().map(Columns::to_string).collect::<Vec<_>>().join(", then ");
    let place = difference.list.map(|list| format!(" in {list}")).unwrap_or_default();
    match difference.change() {
        KeyChange::Added => output.line(format_args!("add     {}{place}", text(&after))),
        KeyChange::Changed => {
            output.line(format_args!("change  {} (was {}){place}", text(&after), text(&before)))
        }
        KeyChange::Removed => output.line(format_args!("remove  {}{place}", text(&before))),
    }
}
