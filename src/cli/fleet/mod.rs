//! `portway fleet`.

mod connect;
mod publish;
mod rejoin;
mod status;

use super::{Location, Output};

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
    /// Give up this node's own table, and take the fleet's
    Rejoin(rejoin::Args),
    /// Show how far each node has come, and whether their tables agree
    Status(status::Args),
}

pub fn run(args: &Args, location: &Location, output: &mut Output) -> anyhow::Result<()> {
    match &args.command {
        Command::Publish(args) => publish::run(args, location, output),
        Command::Rejoin(_) => rejoin::run(location, output),
        Command::Status(_) => status::run(location, output),
    }
}
