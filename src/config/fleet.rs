//! The `[fleet]` table.

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::problem::{Problem, distinct, identity, path_in, problem, within};
use super::values::{Label, parse_duration, text_value};

const MAX_SERVERS: usize = 16;
const DEFAULT_SNAPSHOT_EVERY: u64 = 1000;

text_value!(
    NatsServer(String) = |text| {
        let url =
            text.parse::<hyper::Uri>().ok().filter(|url| matches!(url.scheme_str(), Some("nats" | "tls")));
        url.filter(|_| !text.contains('@')).map(|_| text.to_owned()).ok_or_else(|| {
            "write it as in nats://192.0.2.5:4222 or tls://nats.example.net, with no password".to_owned()
        })
    }
);

text_value!(Lag(Duration) = |text| parse_duration(text, "3s", "30d"));

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FleetKeys {
    servers: Spanned<Vec<NatsServer>>,
    name: Option<Label>,
    node: Option<Label>,
    snapshot_every: Option<Spanned<u64>>,
    unhealthy_after: Option<Lag>,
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
    /// OPTIONS and `/healthz` fail once the node has lagged for this long.
    pub unhealthy_after: Option<Duration>,
    pub credentials_file: Option<PathBuf>,
    pub ca: Option<PathBuf>,
    /// A certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
}

pub fn compile(table: Spanned<FleetKeys>, directory: &Path) -> Result<FleetSettings, Problem> {
    let identity =
        identity(&table, [table.get_ref().certificate.as_ref(), table.get_ref().key.as_ref()], directory)?;
    let keys = table.into_inner();
    let host_name = || {
        let name = super::values::host_name();
        let name = name.trim().replace(|c: char| !c.is_ascii_alphanumeric(), "-").parse::<Label>();
        name.map_err(|_| problem(&keys.servers, "this host has no usable name; give [fleet] a `node`"))
    };
    Ok(FleetSettings {
        servers: distinct(&keys.servers, "servers", 1..=MAX_SERVERS, |server| server.0.clone())?,
        name: keys.name.map_or("portway".to_owned(), |name| name.0),
        node: keys.node.map_or_else(host_name, Ok)?.0,
        snapshot_every: within(keys.snapshot_every, "snapshot_every", 2..=100_000)?
            .unwrap_or(DEFAULT_SNAPSHOT_EVERY),
        unhealthy_after: keys.unhealthy_after.map(|lag| lag.0),
        credentials_file: path_in(directory, keys.credentials_file.as_ref()),
        ca: path_in(directory, keys.ca.as_ref()),
        identity,
    })
}
