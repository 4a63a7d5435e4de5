//! `portway check`.

use serde_json::json;

use super::output::tell;
use super::{Location, Output};
use crate::config::Config;
use crate::remote::Sources;
use crate::report::{missing_list, unknown_peers};
use crate::router::ConfigFiles;
use crate::store::{Part, Store, Verification};

#[derive(Debug, clap::Args)]
#[command(after_help = "\
It reads the configuration with its certificates and tokens, and any lists that it names. It works on a host
that has no data too.

Example:
  portway check --config /etc/portway/portway.toml")]
pub struct Args {}

pub fn run(location: &Location, output: &mut Output) -> anyhow::Result<()> {
    let config = location.settings()?.load_for_serving()?;
    ConfigFiles::read(&config)?;
    config.policy.remote_dips.all.iter().try_for_each(|dip| Sources::open(dip).map(drop))?;
    let mut warnings =
        [config.warnings.clone(), missing_folders(&config), doubts_about_lists(&config)].concat();
    if config.startup.data.is_none() {
        warnings.push("there is no `data` key, so every command needs --data".to_owned());
    }
    warnings.iter().for_each(|warning| tell(format_args!("warning: {warning}")));
    let (peers, routes) = (config.policy.peers.iter().count(), config.policy.routes.count());
    let (rules, feeds) = (config.policy.rules.len(), config.feeds.len());
    let json = json!({"ok": true, "peers": peers, "routes": routes, "rules": rules, "feeds": feeds, "warnings": warnings});
    let others = [(rules, "rule"), (feeds, "feed")].into_iter().filter(|(count, _)| *count > 0);
    let others: String = others.map(|(count, what)| format!(", {count} {what}(s)")).collect();
    output.result(&json, format_args!("ok: {peers} peer(s), {routes} route(s){others}"))
}

fn doubts_about_lists(Config { policy, startup, .. }: &Config) -> Vec<String> {
    let store = startup.data.as_ref().map(Store::new);
    let doubt = |name| {
        let part =
            store.as_ref().map_or(Ok(None), |store| store.newest_part(Some(name), Verification::Checksums));
        match part.map(|part| part.filter(Part::exists)) {
            Ok(Some(list)) if policy.routes.lists().any(|(own, _)| own == name) => {
                unknown_peers(policy, name, &list.table)
            }
            Ok(Some(_)) => None,
            absent => Some(missing_list(name, absent.err().as_ref())),
        }
    };
    policy.lists().into_iter().filter_map(doubt).collect()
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
