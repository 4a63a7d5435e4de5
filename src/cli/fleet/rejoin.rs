//! `portway fleet rejoin`.

use anyhow::Context;
use serde_json::json;

use super::connect::fleet_of;
use crate::cli::committing::{following, refresh_or_warn};
use crate::cli::{Location, Output};

#[derive(Debug, clap::Args)]
#[command(after_help = "\
It is for a node that keeps a table which the fleet has not got, and says so with the fleet_diverged alarm.
That table is kept in replaced/. The router need not be stopped.

Example:
  portway fleet rejoin --config portway.toml")]
pub struct Args {}

pub fn run(location: &Location, output: &mut Output) -> anyhow::Result<()> {
    let (config, store) = location.open()?;
    fleet_of(&config, store.clone())?.rejoin(following(&config, &store))?;
    let event = store.newest_manifest()?.context("the fleet has no table yet")?.event;
    let mut summary = json!({"generation": event.generation, "rows": event.rows});
    refresh_or_warn(&store, &mut summary);
    output.result(
        &summary,
        format_args!("this node has generation {}, with {} rows", event.generation, event.rows),
    )
}
