//! `portway rollback`.

use super::{Location, Output, change, history};
use crate::live::now;
use crate::store::Options;

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  portway rollback --data ./data        undo the latest change not yet undone
  portway rollback --data ./data 41     bring back the content of generation 41")]
pub struct Args {
    /// The generation whose content to bring back
    generation: Option<u64>,
}

pub fn run(args: &Args, location: &Location, output: &mut Output) -> anyhow::Result<()> {
    let (config, store) = location.open()?;
    change::refuse_in_a_fleet(&config, &store)?;
    let options = Options { keep_generations: config.keep_generations, ..Options::default() };
    let commit = store.rollback(args.generation, now(), options)?;
    change::announce(&commit, serde_json::json!(commit.event), &store, output)?;
    if !output.json {
        let events = store.history()?;
        for undone in &commit.event.undid {
            match events.iter().find(|(event, _)| event.generation == *undone) {
                Some((event, _)) => {
                    output.line(format_args!("undid generation {undone}: {}", history::describe(event)))?
                }
                None => output.line(format_args!("undid generation {undone}"))?,
            }
        }
    }
    Ok(())
}
