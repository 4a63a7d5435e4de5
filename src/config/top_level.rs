//! The keys at the top of the file, and the whole configuration that they make with the tables.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::problem::{Problem, path_in, within};
use super::values::{NameServer, host_name, parse_duration, text_value};
use super::{ClearingHouse, FeedSettings, FleetSettings, Hep, Http, HttpListener, TlsFiles};
use super::{
    clearing_house, dialect, dip, enum_zone, feed, fleet, hep, http, network, peer, route, rule, sip, tls,
    warnings, xdp,
};
use crate::engine::Caches;
use crate::route::{Policy, Transport};
use crate::store::{FileLimits, MAX_KEPT_GENERATIONS};

pub const MAX_WORKERS: usize = 256;
const DEFAULT_DRAIN_TIMEOUT: Duration = Duration::from_secs(10);

text_value!(BusyPoll(Duration) = |text| parse_duration(text, "0s", "24h"));
text_value!(DrainTimeout(Duration) = |text| parse_duration(text, "0s", "5m"));
text_value!(KeepTime(Duration) = |text| parse_duration(text, "0s", "3660d"));
text_value!(
    Size(u64) = |text| {
        let size = text.parse::<bytesize::ByteSize>().ok().filter(|_| text.ends_with(char::is_alphabetic));
        size.map(|size| size.0).ok_or_else(|| "write a size with a unit, such as 500MB or 10GiB".to_owned())
    }
);

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct File {
    data: Option<PathBuf>,
    workers: Option<Spanned<usize>>,
    io: IoMode,
    floating: bool,
    busy_poll: Option<BusyPoll>,
    keep_generations: Option<Spanned<u32>>,
    keep_generations_for: Option<KeepTime>,
    keep_files_for: Option<KeepTime>,
    keep_files_under: Option<Size>,
    drain_timeout: Option<DrainTimeout>,
    dip_cache_size: Option<Spanned<usize>>,
    resolvers: Vec<NameServer>,
    network: network::NetworkKeys,
    sip: sip::SipKeys,
    tls: Option<Spanned<tls::TlsKeys>>,
    dialect: BTreeMap<String, dialect::DialectKeys>,
    peer: Vec<peer::PeerKeys>,
    route: Vec<Spanned<route::RouteKeys>>,
    rule: Vec<rule::RuleKeys>,
    xdp: Option<xdp::XdpKeys>,
    #[serde(rename = "enum")]
    enum_: Option<enum_zone::EnumKeys>,
    dip: Vec<Spanned<dip::DipKeys>>,
    call_records: Option<PathBuf>,
    feed: Vec<Spanned<feed::FeedKeys>>,
    fleet: Option<Spanned<fleet::FleetKeys>>,
    hep: Option<Hep>,
    http: Option<http::HttpKeys>,
    clearing_house: Option<Spanned<ClearingHouse>>,
}

/// The datapath that a user asks for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum IoMode {
    /// The fastest that works: AF_XDP if [xdp] names interfaces, then io_uring, then sockets
    #[default]
    Auto,
    /// io_uring, or fail
    Uring,
    /// AF_XDP on the interfaces that [xdp] names, or fail
    Xdp,
    /// recvmmsg and sendmmsg
    Socket,
}

/// The settings that only a restart can change.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Startup {
    pub data: Option<PathBuf>,
    /// `None` is one for each core that the process may use.
    pub workers: Option<usize>,
    pub io: IoMode,
    /// Listeners may name addresses that this host does not have yet.
    pub floating: bool,
    pub xdp: xdp::XdpSettings,
    pub busy_poll: Duration,
    pub dscp: u8,
    pub listen: Vec<(Transport, SocketAddr)>,
    pub enum_listen: Vec<SocketAddr>,
    pub http_listen: Vec<HttpListener>,
    pub fleet: Option<FleetSettings>,
    pub dip_cache_size: usize,
}

#[derive(Clone, Debug)]
pub struct Config {
    pub startup: Startup,
    /// How long a router that is stopping waits for its open transactions.
    pub drain_timeout: Duration,
    pub keep_generations: Option<u32>,
    /// How long a generation is kept after the next one is made, however many that makes.
    pub keep_seconds: Option<u64>,
    pub file_limits: FileLimits,
    pub feeds: Vec<Arc<FeedSettings>>,
    /// Name servers; none means the system's.
    pub resolvers: Vec<SocketAddr>,
    pub tls: TlsFiles,
    /// Whether the kernel may count and drop ACKs for us.
    pub drops_acks: bool,
    /// Without one, loopback is the only peer.
    pub has_peer_tables: bool,
    pub policy: Arc<Policy>,
    pub call_records: Option<PathBuf>,
    pub hep: Option<Hep>,
    pub http: Http,
    pub clearing_house: Option<ClearingHouse>,
    /// Legal, but unlikely to be meant.
    pub warnings: Vec<String>,
}

/// Relative paths start from `directory`.
pub fn compile(file: File, directory: &Path) -> Result<Config, Problem> {
    let mut warnings = Vec::new();
    let clearing_house = file
        .clearing_house
        .map(|table| clearing_house::compile(table, file.http.is_some(), directory))
        .transpose()?;
    let (http, http_listen) = http::compile(file.http, directory, &mut warnings)?;
    if clearing_house.is_some() && http_listen.is_empty() {
        warnings.push("[clearing_house] can never act: [http] has no listener, so no order moves".to_owned());
    }
    let (zone, enum_listen) = enum_zone::compile(file.enum_, !file.route.is_empty())?;
    let network = network::compile(file.network)?;
    let dialects = dialect::compile(file.dialect)?;
    let defaults = peer::Defaults {
        plan: network.plan,
        mode: file.sip.default_mode(),
        failover: file.sip.default_failover()?,
    };
    let has_peer_tables = !file.peer.is_empty();
    let peers = peer::compile(file.peer, &dialects, &defaults)?;
    let routes = route::compile(file.route, &peers, &network)?;
    let rules = rule::compile(&file.rule, &peers, &network)?;
    let sip::Sip { listen, drops_acks, advertised, dscp, redirect, proxy } =
        sip::compile(file.sip, &peers, !enum_listen.is_empty())?;
    let resolvers: Vec<SocketAddr> = file.resolvers.into_iter().map(|server| server.0).collect();
    let surroundings = dip::Surroundings {
        dialects: &dialects,
        directory,
        name_servers: &resolvers,
        advertised: &advertised,
        dscp,
    };
    let remote_dips = dip::compile(&file.dip, &surroundings)?;
    let host_label = host_name().split('.').next().unwrap_or_default().to_owned();
    let records_calls = file.call_records.is_some();
    let policy = Arc::new(Policy {
        network,
        advertised,
        host_label,
        peers,
        routes,
        rules,
        redirect,
        proxy,
        records_calls,
        remote_dips,
        zone,
    });
    let feeds = feed::compile(file.feed, &policy, directory, &mut warnings)?;
    warnings.extend(warnings::about(&policy, !listen.is_empty(), !enum_listen.is_empty()));
    Ok(Config {
        startup: Startup {
            data: path_in(directory, file.data.as_ref()),
            workers: within(file.workers, "workers", 1..=MAX_WORKERS)?,
            io: file.io,
            floating: file.floating,
            xdp: xdp::compile(file.xdp)?,
            busy_poll: file.busy_poll.map_or(Duration::ZERO, |time| time.0),
            dscp,
            listen,
            enum_listen,
            http_listen,
            fleet: file.fleet.map(|table| fleet::compile(table, directory)).transpose()?,
            dip_cache_size: within(file.dip_cache_size, "dip_cache_size", 1000..=100_000_000)?
                .unwrap_or(Caches::DEFAULT_ANSWERS),
        },
        drain_timeout: file.drain_timeout.map_or(DEFAULT_DRAIN_TIMEOUT, |time| time.0),
        keep_generations: within(file.keep_generations, "keep_generations", 2..=MAX_KEPT_GENERATIONS)?,
        keep_seconds: file.keep_generations_for.map(|time| time.0.as_secs()),
        file_limits: FileLimits {
            age: file.keep_files_for.map(|time| time.0),
            bytes: file.keep_files_under.map(|size| size.0),
        },
        feeds,
        resolvers,
        tls: tls::compile(file.tls.as_ref(), directory)?,
        drops_acks,
        has_peer_tables,
        policy,
        call_records: path_in(directory, file.call_records.as_ref()),
        hep: file.hep.map(|keys| hep::compile(keys, directory)),
        http,
        clearing_house,
        warnings,
    })
}
