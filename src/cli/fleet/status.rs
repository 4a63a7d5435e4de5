//! `portway fleet status`.

use anyhow::ensure;
use serde_json::json;

use super::connect::fleet_of;
use crate::cli::output::tell;
use crate::cli::{Location, Output};
use crate::fleet::{LastReport, MAX_NODES};
use crate::live::SILENT_AFTER;
use crate::store::Store;

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Lag is in generations. A node is listed for three days after it was last heard.

Example:
  portway fleet status --config portway.toml")]
pub struct Args {}

pub fn is_silent(node: &LastReport) -> bool {
    seconds_since(node) >= SILENT_AFTER.as_secs()
}

fn seconds_since(node: &LastReport) -> u64 {
    node.time.duration_until(jiff::Timestamp::now()).as_secs().max(0) as u64
}

pub fn run(location: &Location, output: &mut Output) -> anyhow::Result<()> {
    let config = location.settings()?.load()?;
    // Nothing here reads the directory, so any host with the configuration can ask.
    let fleet = fleet_of(&config, Store::new(""))?;
    // In this order, so that no node seems to be ahead of the log.
    let (nodes, head) = (fleet.nodes()?, fleet.head()?);
    ensure!(!nodes.is_empty() || head.is_some(), "no node has joined the fleet {:?}", fleet.settings.name);
    if nodes.len() == MAX_NODES {
        tell(format_args!("at most {MAX_NODES} nodes are listed, and any others are left out"));
    }
    let width = nodes.iter().map(|node| node.report.node.len()).fold(4, usize::max);
    let row = |[node, generation, position, lag, digest, heard, state]: [&str; 7]| {
        format!(
            "{node:<width$}  {generation:>10}  {position:>8}  {lag:>5}  {digest:<16}  {heard:>9}  {state}"
        )
    };
    if !output.json {
        output.line(head.map_or("nothing is published yet".to_owned(), |(generation, position)| {
            format!("the latest generation is {generation}, at position {}", position.sequence)
        }))?;
        output.line(row(["node", "generation", "position", "lag", "digest", "heard", "state"]))?;
    }
    for node in &nodes {
        let (report, position) = (&node.report, node.report.position.map(|position| position.sequence));
        let taken = report.generation.filter(|_| position.is_some()).unwrap_or(0);
        let lag = head.map_or(0, |(generation, _)| generation.saturating_sub(taken));
        let state = state_of(node, &nodes, report.position == head.map(|(_, position)| position));
        let json = json!({
            "node": report.node, "state": state, "generation": report.generation, "position": position, "lag": lag,
            "digest": report.digest, "heard": node.time, "version": report.version, "alarms": report.alarms,
        });
        let [generation, position] = [report.generation, position]
            .map(|number| number.map_or("-".to_owned(), |number| number.to_string()));
        let (heard, notes) =
            (format!("{}s ago", seconds_since(node)), [&[state.to_owned()], &report.alarms[..]].concat());
        let text = row([
            &report.node,
            &generation,
            &position,
            &lag.to_string(),
            report.digest.as_deref().unwrap_or("-"),
            &heard,
            &notes.join(", "),
        ]);
        output.result(&json, text.replace(char::is_control, "?"))?;
    }
    Ok(())
}

fn state_of(node: &LastReport, all: &[LastReport], is_at_the_head: bool) -> &'static str {
    let own = &node.report;
    let comparable = || {
        all.iter().filter(|other| {
            other.report.position == own.position && other.report.digest.is_some() && !is_silent(other)
        })
    };
    let is_outvoted = own.digest.is_some()
        && 2 * comparable().filter(|other| other.report.digest == own.digest).count() <= comparable().count();
    match () {
        () if is_silent(node) => "silent",
        () if is_outvoted => "diverged",
        () if is_at_the_head => "level",
        () => "behind",
    }
}
