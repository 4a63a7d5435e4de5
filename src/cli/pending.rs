//! `portway pending`.

use super::output::tell;
use super::{ListFlag, Location, Output};
use crate::live::now;
use crate::report::describe_scheduled;
use crate::store::Schedule;

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Soonest first. A change is a row that starts (set), a row that is deleted, or a row that reaches its
valid_until (expire).

Examples:
  portway pending --data ./data | head
  portway pending --data ./data --json")]
pub struct Args {
    #[command(flatten)]
    list: ListFlag,
}

pub fn run(args: &Args, location: &Location, output: &mut Output) -> anyhow::Result<()> {
    let live = location.open()?.1.existing_part(None, args.list.name())?;
    let mut changes = Schedule::remembering(usize::MAX).changes(&live.table, now()).peekable();
    if changes.peek().is_none() && !output.json {
        tell("no change is scheduled");
    }
    changes.map(|change| describe_scheduled(&change)).try_for_each(|(json, text)| output.result(&json, text))
}
