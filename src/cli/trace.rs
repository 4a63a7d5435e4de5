//! `portway trace`.

use std::io::BufRead;
use std::sync::mpsc;

use anyhow::{bail, ensure};

use super::location::Usage;
use super::output::tell;
use super::{Location, Output};
use crate::import::parse_prefix;
use crate::router::{Command, Routers};
use crate::watch::Traced;

#[derive(Debug, clap::Args)]
#[command(after_help = "\
It runs until it is interrupted. A router that proxies nothing has the kernel drop ACKs, so those are not shown.

Examples:
  portway trace --data ./data --number +4477009001
  portway trace --data ./data --json | jq -r 'select(.outcome == \"bad_request\").message'")]
pub struct Args {
    /// Show only calls and queries to or from numbers that start so [default: every message]
    #[arg(long, value_name = "PREFIX")]
    number: Option<String>,
}

pub fn run(args: &Args, location: &Location, output: &mut Output) -> anyhow::Result<()> {
    let (config, store) = location.open()?;
    let prefix = args.number.as_deref().map(|text| {
        parse_prefix(text.trim_end_matches('*').as_bytes(), config.policy.network.plan)
            .map_err(|reason| Usage(format!("--number {text:?} {reason}")))
    });
    let prefix = prefix.transpose()?.map(|prefix| prefix.to_string());
    let routers = Routers::of(store.root()).ask_and_listen::<()>(&Command::Trace(prefix.clone()))?;
    ensure!(!routers.is_empty(), "no router is running on {}", store.root().display());
    tell(format_args!(
        "tracing {}; press Ctrl-C to stop",
        prefix.map_or("every message".to_owned(), |prefix| prefix + "*")
    ));

    let (sender, lines) = mpsc::sync_channel(64);
    for ((), connection) in routers {
        let sender = sender.clone();
        std::thread::spawn(move || {
            connection.lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
        });
    }
    drop(sender);
    // A router that stops may leave half a line.
    for traced in lines.iter().filter_map(|line| serde_json::from_str(&line).ok()) {
        output.result(&traced, describe(&traced))?;
        output.flush()?;
    }
    bail!("the router has stopped")
}

fn describe(traced: &Traced) -> String {
    match traced {
        Traced::Missed { missed } => format!("# {missed} message(s) came too fast to be shown\n"),
        Traced::Message { time, direction, transport, local, remote, peer, outcome, message, .. } => {
            let remote = peer.as_ref().map_or(remote.to_string(), |peer| format!("{remote} ({peer})"));
            let way = if direction == "in" {
                format!("{remote} -> {local}")
            } else {
                format!("{local} -> {remote}")
            };
            let outcome = outcome.as_ref().map(|outcome| format!(": {outcome}")).unwrap_or_default();
            // Indented and escaped, so that a packet can neither pass for a heading nor drive the terminal.
            let lines: String =
                message.trim_end().lines().map(|line| format!("    {}\n", printable(line))).collect();
            format!("# {time:.6} {transport} {way}{outcome}\n{lines}")
        }
    }
}

fn printable(line: &str) -> String {
    let escape =
        |c: char| if c.is_control() && c != '\t' { c.escape_default().to_string() } else { c.to_string() };
    line.chars().map(escape).collect()
}
