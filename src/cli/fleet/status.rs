//! `portway fleet status`.

use anyhow::ensure;
use serde_json::json;

use super::connect::fleet_of;
use crate::cli::output::tell;
use crate::cli::{Location, Output};
use crate::fleet::{LastReport, MAX_NODES};
use crate::store::Store;

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Lag is in generations. A node is listed for three days after it was last heard.

Example:
  portway fleet status --config portway.toml")]
pub struct Args {}

pub fn run(location: &Location, output: &mut Output) -> anyhow::Result<()> {
    let config = location.settings()?.load()?;
    // Nothing here reads the directory, so any host with the configuration can ask.
    let fleet = fleet_of(&config, Store::new(""))?;
    // In this order, so that no node seems to be ahead of the log.
    let (nodes, (head, replicas)) = (fleet.nodes()?, fleet.head()?);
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
        output.line(format_args!("the log has {replicas} replica(s)"))?;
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
            "rows": report.holds.as_ref().map(|holding| holding.rows), "log_replicas": replicas,
        });
        let [generation, position] = [report.generation, position]
            .map(|number| number.map_or("-".to_owned(), |number| number.to_string()));
        let (heard, notes) =
            (format!("{}s ago", node.seconds_ago()), [&[state.to_owned()], &report.alarms[..]].concat());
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
    // By the latest generation of its own that another node has a digest for.
    let is_outvoted = node.report.known_digests().find_map(|(id, own)| {
        let heard = all.iter().filter(|other| !other.is_silent());
        let digests: Vec<&str> = heard
            .filter_map(|other| Some(other.report.known_digests().find(|known| known.0 == id)?.1))
            .collect();
        (digests.len() > 1)
            .then(|| 2 * digests.iter().filter(|&&other| other == own).count() <= digests.len())
    });
    match () {
        () if node.is_silent() => "silent",
        () if is_outvoted == Some(true) => "diverged",
        () if is_at_the_head => "level",
        () => "behind",
    }
}
