//! `portway dump`.

use super::{Location, Output};
use crate::live::now;
use crate::report::Columns;
use crate::store::{Verification, settled};

#[derive(Debug, clap::Args)]
#[command(after_help = "\
It prints the rows in force and the scheduled changes.

Examples:
  portway dump --data ./data > table.csv
  portway dump --data ./data 41 | portway build --data ./copy -")]
pub struct Args {
    /// The generation to print [default: the current one]
    generation: Option<u64>,
}

pub fn run(args: &Args, location: &Location, output: &mut Output) -> anyhow::Result<()> {
    let (_, store) = location.open()?;
    let generation = store.load_or_current(args.generation, Verification::Checksums)?;
    let now = now();
    output.header()?;
    for (pattern, cell) in generation.table.entries() {
        settled(cell, now).iter().try_for_each(|record| output.row(&Columns::of(pattern, record)))?;
    }
    Ok(())
}
