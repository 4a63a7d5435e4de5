//! TCP and TLS. Each worker has a stream thread beside it, on its core, so that no handshake or slow
//! peer can stall it. That thread redirects by itself, and hands proxied messages to their call's owner.
//!
//! `session` is one connection's state, with no I/O in it; `wire` is a socket on `tokio-uring` or on plain
//! tokio; `connection` drives the one over the other; `links` lets any worker send on any connection.

mod connection;
mod links;
mod session;
mod thread;
mod wire;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

pub use links::Links;
pub use thread::{StreamListener, StreamThreads, listen_on};

use super::Service;

const MAX_CONNECTIONS: usize = 4096;
const MAX_CONNECTIONS_PER_ADDRESS: usize = 512;
/// What may wait to be written to one connection.
const MAX_BACKLOG_BYTES: usize = 4 << 20;
/// For a handshake, for the rest of a message that has been begun, and for a write to be taken.
const PATIENCE: Duration = Duration::from_secs(10);
/// Longer than a call, whose BYE may have no other way back. TCP keep-alives find dead peers sooner.
const IDLE_TIMEOUT: Duration = Duration::from_secs(24 * 3600);
/// Longer than any remote dip, and still some seconds, as RFC 7766 6.2.3 asks.
const ENUM_IDLE_TIMEOUT: Duration = Duration::from_secs(15);
const KEEP_ALIVE_AFTER: Duration = Duration::from_secs(120);
/// Enough for one lost SYN, and short enough for a large request to fall back to UDP in time.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// Certificates, read from their files.
#[derive(Clone, Debug, Default)]
pub struct Tls {
    pub server: Option<Arc<rustls::ServerConfig>>,
    /// As `server`, but it asks for no client certificate, since HTTP has tokens.
    pub web_server: Option<Arc<rustls::ServerConfig>>,
    pub client: Option<Arc<rustls::ClientConfig>>,
}

/// What a stream thread needs beyond the answering of messages.
pub trait StreamService: Service {
    /// Whether a connection from here is a peer's.
    fn admits(&self, source: SocketAddr) -> bool;

    fn tls(&self) -> Tls;

    /// The name that the certificate at this address must have, if not the address itself.
    fn server_name(&self, address: SocketAddr) -> Option<String>;
}
