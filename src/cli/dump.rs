//! `portway dump`.

use super::{ListFlag, Location, Output};
use crate::live::now;
use crate::report::{Columns, extra_columns};
use crate::store::settled;

#[derive(Debug, clap::Args)]
#[command(after_help = "\
It prints the rows in force and the scheduled changes.

Examples:
  portway dump --data ./data > table.csv
  portway dump --data ./data 41 | portway build --data ./copy -")]
pub struct Args {
    /// The generation to print [default: the current one]
    generation: Option<u64>,
    #[command(flatten)]
    list: ListFlag,
}

pub fn run(args: &Args, location: &Location, output: &mut Output) -> anyhow::Result<()> {
    let (_, store) = location.open()?;
    let (table, now) = (store.existing_part(args.generation, args.list.name())?.table, now());
    let with_extras = table.may_have(|record| !record.extras.0.is_empty()).then(|| table.entries());
    output.header(|| {
        extra_columns(with_extras.into_iter().flatten().flat_map(|(_, cell)| settled(cell, now)))
    })?;
    for (pattern, cell) in table.entries() {
        settled(cell, now).iter().try_for_each(|record| output.row(&Columns::of(pattern, record)))?;
    }
    Ok(())
}
