//! `portway fleet`.

mod publish;
mod status;

use anyhow::Context;

use super::{Location, Output};
use crate::config::Config;
use crate::fleet::Fleet;
use crate::store::Store;

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  portway fleet publish --config portway.toml todays-ports.csv
  portway fleet status --config portway.toml")]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Send a delta, a full table or a rollback to every node
    Publish(Box<publish::Args>),
    /// Show how far each node has come, and whether their tables agree
    Status(status::Args),
}

pub fn run(args: &Args, location: &Location, output: &mut Output) -> anyhow::Result<()> {
    match &args.command {
        Command::Publish(args) => publish::run(args, location, output),
        Command::Status(_) => status::run(location, output),
    }
}

fn fleet_of(config: &Config, store: Store) -> anyhow::Result<Fleet> {
    let settings = config
        .startup
        .fleet
        .clone()
        .context("the configuration has no [fleet]; name one that has with --config")?;
    Ok(Fleet::new(settings, store, None)?)
}
