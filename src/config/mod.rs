//! The configuration file: its keys, their checks, and its compilation into a
//! routing policy. Every error names its file and line.

mod compile;
mod dips;
mod fleet;
mod http;
mod schema;
mod tls;
mod values;
mod zone;

use std::io::Read;
use std::net::SocketAddr;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use fleet::FleetSettings;
pub use http::{ClearingHouse, DEFAULT_HTTP_PORT, Http, HttpListener, Role};
pub use schema::Hep;
pub use tls::TlsFiles;
pub use values::{ListenAddress, MAX_WORKERS, parse_country};

use crate::io::{IoMode, IoSettings};
use crate::route::{Policy, Transport};

const MAX_FILE_BYTES: u64 = 16 << 20;

#[derive(Debug, thiserror::Error)]
#[error("{}: {}{reason}", path.display(), line.map(|line| format!("line {line}: ")).unwrap_or_default())]
pub struct ConfigError {
    path: PathBuf,
    line: Option<usize>,
    reason: String,
}

/// What is wrong, and the bytes of the file that it is about.
#[derive(Debug)]
struct Problem(Option<Range<usize>>, String);

/// The settings that only a restart can change.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Startup {
    pub data: Option<PathBuf>,
    /// `None` is one for each core that the process may use.
    pub workers: Option<usize>,
    pub io: IoSettings,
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
    pub drain_timeout: std::time::Duration,
    pub keep_generations: Option<u32>,
    /// Name servers; none means the system's.
    pub resolvers: Vec<SocketAddr>,
    pub tls: TlsFiles,
    /// Whether the kernel may count and drop ACKs for us.
    pub drops_acks: bool,
    pub policy: Arc<Policy>,
    pub call_records: Option<PathBuf>,
    pub hep: Option<Hep>,
    pub http: Http,
    /// Legal, but unlikely to be meant.
    pub warnings: Vec<String>,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let refuse = |reason: String| ConfigError { path: path.to_owned(), line: None, reason };
        let mut bytes = Vec::new();
        std::fs::File::open(path)
            .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
            .map_err(|error| refuse(error.to_string()))?;
        if bytes.len() as u64 > MAX_FILE_BYTES {
            return Err(refuse(format!("it is larger than the limit of {} MiB", MAX_FILE_BYTES >> 20)));
        }
        // Windows editors may save UTF-16, which a byte-order mark shows.
        let (text, _, has_errors) = encoding_rs::UTF_8.decode(&bytes);
        if has_errors {
            let line =
                text.lines().position(|line| line.contains(char::REPLACEMENT_CHARACTER)).map(|at| at + 1);
            return Err(ConfigError { line, ..refuse("it is not UTF-8; save it as that".to_owned()) });
        }
        Self::parse(&text, path)
    }

    /// `path` names the text in errors, and relative paths in it start from there.
    pub fn parse(text: &str, path: &Path) -> Result<Self, ConfigError> {
        let file = toml::from_str(text).map_err(|error| Problem(error.span(), error.message().to_owned()));
        file.and_then(|file| compile::compile(file, path.parent().unwrap_or(Path::new("")))).map_err(
            |Problem(span, reason)| {
                let line =
                    span.map(|span| 1 + text.bytes().take(span.start).filter(|&byte| byte == b'\n').count());
                ConfigError { path: path.to_owned(), line, reason }
            },
        )
    }

    /// Judges the peers against the listeners, which flags may have changed since the file was read.
    pub fn check_listeners(&mut self) -> Result<(), String> {
        for transport in [Transport::Tcp, Transport::Tls].into_iter().filter(|_| self.policy.proxy.is_used) {
            let is_sent_on = self
                .policy
                .peers
                .iter()
                .flat_map(|peer| &peer.to)
                .any(|target| target.transport == transport);
            if is_sent_on && !self.startup.listen.iter().any(|listener| listener.0 == transport) {
                let name = transport.name();
                self.warnings.push(format!("a peer is reached over {name}, but there is no {name}: listener for its BYE to connect to"));
            }
        }
        self.conflict().map_or(Ok(()), Err)
    }

    fn conflict(&self) -> Option<String> {
        let Startup { listen, io, http_listen, .. } = &self.startup;
        if io.mode == IoMode::Xdp && io.interfaces.is_empty() {
            return Some("AF_XDP needs `interfaces` under [xdp] in the configuration file".to_owned());
        }
        let has_tls = listen.iter().any(|(transport, _)| *transport == Transport::Tls)
            || http_listen.iter().any(|listener| listener.is_tls);
        if has_tls && self.tls.certificate.is_none() {
            return Some("a tls: listener needs `certificate` and `key` under [tls]".to_owned());
        }
        let proxied_to = self.policy.peers.iter().filter(|peer| self.policy.proxy.is_used && !peer.disabled);
        proxied_to.flat_map(|peer| peer.to.iter().map(move |target| (&peer.name, target))).find_map(
            |(peer, target)| {
                let can_send = |(transport, own): &(Transport, SocketAddr)| {
                    (target.transport.is_stream() || *transport == Transport::Udp)
                        && target.address().is_none_or(|theirs| theirs.is_ipv4() == own.is_ipv4())
                };
                if target.transport == Transport::Tls && self.tls.ca.is_none() {
                    return Some(format!("peer {peer:?} is reached over TLS, which needs `ca` under [tls]"));
                }
                (!listen.iter().any(can_send)).then(|| {
                    format!(
                        "peer {peer:?} is at {target}, and no listener has that transport and address family"
                    )
                })
            },
        )
    }

    /// What an empty file gives.
    pub fn defaults() -> Result<Self, ConfigError> {
        Self::parse("", Path::new("the default configuration"))
    }
}
