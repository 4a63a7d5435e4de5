//! `portway reload`.

use anyhow::{Context, ensure};

use super::output::tell;
use super::{Location, Output};
use crate::router::{Command, Routers};

#[derive(Debug, clap::Args)]
#[command(after_help = "\
The router reads the file that it was started with. If that is refused, the old configuration stays.

Example:
  portway reload --config /etc/portway/portway.toml")]
pub struct Args {}

pub fn run(location: &Location, output: &mut Output) -> anyhow::Result<()> {
    let (_, store) = location.open()?;
    let replies: Vec<Vec<String>> =
        Routers::of(store.root()).ask(Command::Reload).context("the old configuration stays")?;
    ensure!(!replies.is_empty(), "no router is running on {}", store.root().display());
    let warnings = replies.concat();
    warnings.iter().for_each(|warning| tell(format_args!("warning: {warning}")));
    output.result(&serde_json::json!({"ok": true, "warnings": warnings}), "the new configuration is live")
}
