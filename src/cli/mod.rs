//! The command line: a file for each command. Results go to standard output, and
//! progress and errors to standard error. Exit status: 0 done, 1 refused or failed, 2 wrong usage.

mod change;
mod check;
mod committing;
mod demo;
mod diff;
mod dump;
mod feed;
mod files;
mod fleet;
mod history;
mod inspect;
mod location;
mod logging;
mod lookup;
mod output;
mod pending;
mod reload;
mod replay;
mod rollback;
mod route;
mod serve;
mod status;
mod trace;
mod verify;

use std::io::Write;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::store::EventKind;
use location::{ListFlag, Location};
use output::Output;

/// A number-portability SIP router
#[derive(Debug, Parser)]
#[command(
    name = "portway",
    version,
    max_term_width = 110,
    after_help = "\
Examples:
  portway demo
  portway build --data ./data ported.csv
  portway serve --data ./data --listen udp:127.0.0.1:5060
  portway apply --data ./data todays-ports.csv"
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    location: Location,
    /// Print results as JSON, one object to a line
    #[arg(long, global = true, display_order = 102)]
    json: bool,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Serve a built-in sample on loopback, show real dips and a live port, and stay up to be tried
    Demo(demo::Args),
    /// Run the router
    Serve(serve::Args),
    /// Replace the whole table, or one list, with a new generation
    Build(change::BuildArgs),
    /// Apply deltas, all or nothing
    Apply(change::ApplyArgs),
    /// Show how a file would be read, and change nothing
    Inspect(inspect::Args),
    /// Print the row that answers for each number
    Lookup(lookup::Args),
    /// Explain how a URI is routed, and print the outgoing URI
    Route(route::Args),
    /// Decide recorded calls again, and sum up what would change
    Replay(replay::Args),
    /// Print the table in the form that build reads
    Dump(dump::Args),
    /// Print the delta that leads from one generation to another
    Diff(diff::Args),
    /// Check the files of every kept generation
    Verify(verify::Args),
    /// List the builds, deltas and rollbacks
    History(history::Args),
    /// List the scheduled changes
    Pending(pending::Args),
    /// Make a new generation with earlier content
    Rollback(rollback::Args),
    /// Validate the configuration
    Check(check::Args),
    /// Have the running router load its configuration again
    Reload(reload::Args),
    /// Show the running router's generation, alarms, rates, latency, workers and peers
    Status(status::Args),
    /// Show the running router's messages as they pass
    Trace(trace::Args),
    /// Accept a file that a feed holds back
    Feed(feed::Args),
    /// Change the table of every router in a fleet, or see how far each has come
    Fleet(fleet::Args),
}

pub fn main() -> ExitCode {
    if let Some(answered) = crate::remote::answer_ssh_prompt() {
        return answered.map_err(output::tell).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS);
    }
    let Cli { command, location, json } = Cli::parse();
    let mut output = Output::new(json);
    let done = run(command, &location, &mut output);
    match done.and(output.flush()) {
        Ok(()) => ExitCode::SUCCESS,
        // The reader, such as `head`, has seen enough.
        Err(error) if error.is::<output::ReaderLeft>() => ExitCode::SUCCESS,
        Err(error) => {
            if logging::is_the_journal() {
                let _ = write!(std::io::stderr(), "<{}>", libc::LOG_ERR);
            }
            output::tell(format_args!("error: {error:#}"));
            ExitCode::from(if error.is::<location::Usage>() { 2 } else { 1 })
        }
    }
}

/// What the man pages and the completions are made from.
pub fn definition() -> clap::Command {
    <Cli as clap::CommandFactory>::command()
}

fn run(command: Command, location: &Location, output: &mut Output) -> anyhow::Result<()> {
    match command {
        Command::Demo(args) => demo::run(args, output),
        Command::Serve(args) => serve::run(args, location),
        Command::Build(args) => change::run(EventKind::Build, &args.common, args.force, location, output),
        Command::Apply(args) => change::run(EventKind::Apply, &args.common, false, location, output),
        Command::Inspect(args) => inspect::run(&args, location, output),
        Command::Pending(args) => pending::run(&args, location, output),
        Command::Feed(args) => feed::run(&args, location, output),
        Command::Lookup(args) => lookup::run(&args, location, output),
        Command::Route(args) => route::run(&args, location, output),
        Command::Replay(args) => replay::run(&args, location, output),
        Command::Dump(args) => dump::run(&args, location, output),
        Command::Diff(args) => diff::run(&args, location, output),
        Command::Verify(_) => verify::run(location, output),
        Command::History(args) => history::run(&args, location, output),
        Command::Rollback(args) => rollback::run(&args, location, output),
        Command::Check(_) => check::run(location, output),
        Command::Reload(_) => reload::run(location, output),
        Command::Fleet(args) => fleet::run(&args, location, output),
        Command::Trace(args) => trace::run(&args, location, output),
        Command::Status(args) => status::run(&args, location, output),
    }
}
