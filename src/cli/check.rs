//! `portway check`.

use serde_json::json;

use super::output::tell;
use super::{Location, Output};
use crate::config::Config;
use crate::remote::Sources;
use crate::router::ConfigFiles;

#[derive(Debug, clap::Args)]
#[command(after_help = "\
It reads only the configuration and its certificates and tokens, so it works on a host that has no data.

Example:
  portway check --config /etc/portway/portway.toml")]
pub struct Args {}

pub fn run(location: &Location, output: &mut Output) -> anyhow::Result<()> {
    let config = location.settings()?.load_for_serving()?;
    ConfigFiles::read(&config)?;
    config.policy.remote_dips.all.iter().try_for_each(|dip| Sources::open(dip).map(drop))?;
    let mut warnings = [config.warnings.clone(), missing_folders(&config)].concat();
    if config.startup.data.is_none() {
        warnings.push("there is no `data` key, so every command needs --data".to_owned());
    }
    warnings.iter().for_each(|warning| tell(format_args!("warning: {warning}")));
    let (peers, routes) = (config.policy.peers.iter().count(), config.policy.routes.count());
    let feeds = config.feeds.len();
    let json = json!({"ok": true, "peers": peers, "routes": routes, "feeds": feeds, "warnings": warnings});
    let feeds = if feeds > 0 { format!(", {feeds} feed(s)") } else { String::new() };
    output.result(&json, format_args!("ok: {peers} peer(s), {routes} route(s){feeds}"))
}

/// Only warnings, since the file may be meant for another host.
fn missing_folders(config: &Config) -> Vec<String> {
    let records = config.call_records.as_deref().and_then(std::path::Path::parent);
    let folders = [
        ("data", config.startup.data.as_deref(), "there is no table until one is built"),
        ("call_records", records, "the router cannot start"),
    ];
    let missing = folders.into_iter().filter_map(|(key, folder, effect)| {
        let folder = folder.filter(|folder| !folder.as_os_str().is_empty() && !folder.is_dir())?;
        Some(format!("the folder {} of `{key}` does not exist on this host, so {effect}", folder.display()))
    });
    missing.collect()
}
