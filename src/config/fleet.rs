//! The `[fleet]` table.

use std::path::{Path, PathBuf};

use serde::Deserialize;
use toml::Spanned;

use super::Problem;
use super::compile::{distinct, problem, within};
use super::values::{FleetName, NatsServer};

const MAX_SERVERS: usize = 16;
const DEFAULT_SNAPSHOT_EVERY: u64 = 1000;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FleetKeys {
    servers: Spanned<Vec<NatsServer>>,
    name: Option<FleetName>,
    node: Option<FleetName>,
    snapshot_every: Option<Spanned<u64>>,
    credentials_file: Option<PathBuf>,
    ca: Option<PathBuf>,
    certificate: Option<PathBuf>,
    key: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FleetSettings {
    pub servers: Vec<String>,
    pub name: String,
    pub node: String,
    /// In generations.
    pub snapshot_every: u64,
    pub credentials_file: Option<PathBuf>,
    pub ca: Option<PathBuf>,
    /// A certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
}

pub fn compile(table: Spanned<FleetKeys>, directory: &Path) -> Result<FleetSettings, Problem> {
    if table.get_ref().certificate.is_some() != table.get_ref().key.is_some() {
        return Err(problem(&table, "`certificate` and `key` go together"));
    }
    let keys = table.into_inner();
    let in_directory = |path: Option<PathBuf>| path.map(|path| directory.join(path));
    let host_name = || {
        let name = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
        let name = name.trim().replace(|c: char| !c.is_ascii_alphanumeric(), "-").parse::<FleetName>();
        name.map_err(|_| problem(&keys.servers, "this host has no usable name; give [fleet] a `node`"))
    };
    Ok(FleetSettings {
        servers: distinct(&keys.servers, "servers", 1..=MAX_SERVERS, |server| server.0.clone())?,
        name: keys.name.map_or("portway".to_owned(), |name| name.0),
        node: keys.node.map_or_else(host_name, Ok)?.0,
        snapshot_every: within(keys.snapshot_every, "snapshot_every", 2..=100_000)?
            .unwrap_or(DEFAULT_SNAPSHOT_EVERY),
        credentials_file: in_directory(keys.credentials_file),
        ca: in_directory(keys.ca),
        identity: in_directory(keys.certificate).zip(in_directory(keys.key)),
    })
}
