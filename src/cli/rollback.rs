//! `portway rollback`.

use super::{ListFlag, Location, Output, committing, history};
use crate::live::now;
use crate::store::{Options, Undo};

#[derive(Debug, clap::Args)]
#[command(after_help = "\
A generation is the table and every list. With --list, only that list goes back.

Examples:
  portway rollback --data ./data        undo the latest change not yet undone
  portway rollback --data ./data 41     bring back the content of generation 41")]
pub struct Args {
    /// The generation whose content to bring back
    pub generation: Option<u64>,
    #[command(flatten)]
    pub list: ListFlag,
    /// Say what would change, and change nothing
    #[arg(long)]
    pub dry_run: bool,
}

pub fn run(args: &Args, location: &Location, output: &mut Output) -> anyhow::Result<()> {
    let (config, store) = location.open()?;
    if !args.dry_run {
        committing::refuse_in_a_fleet(&config, &store)?;
    }
    let commit = committing::list_if_dry_run(args.dry_run, output, |dry_run| {
        store.rollback(
            Undo { generation: args.generation, list: args.list.name().cloned() },
            now(),
            Options {
                dry_run: dry_run.map(|list| list as _),
                ..committing::following(&config, &store).options()
            },
        )
    })?;
    if !args.dry_run {
        committing::announce(&commit, serde_json::json!(commit.event), &store, output)?;
    }
    let verb = if args.dry_run { "would undo" } else { "undid" };
    if !output.json {
        let events = store.history()?;
        for undone in &commit.event.undid {
            match events.iter().find(|(event, _)| event.generation == *undone) {
                Some((event, _)) => {
                    output.line(format_args!("{verb} generation {undone}: {}", history::describe(event)))?
                }
                None => output.line(format_args!("{verb} generation {undone}"))?,
            }
        }
    }
    Ok(())
}
