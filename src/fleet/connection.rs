//! One connection to NATS, with a deadline on everything that is asked of it.

use std::fmt::Display;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, ensure};
use async_nats::jetstream::stream::{self, Stream};
use async_nats::{Client, ConnectOptions, jetstream};
use futures_util::StreamExt;
use tokio::runtime::Handle;
use tokio::task::AbortHandle;

use super::notices::{Listener, Notice};
use crate::config::FleetSettings;
use crate::io::Tls;
use crate::remote::read_token;

/// Long enough for a round trip between continents, and short enough to pass over a server that has gone silent.
pub const ANSWER_WITHIN: Duration = Duration::from_secs(3);
const MAX_REPLICAS: usize = 3;
const MAX_CREDENTIALS_BYTES: u64 = 64 << 10;

/// NATS could not be reached, or could not do it. It is worth trying again.
#[derive(Debug, thiserror::Error)]
#[error("NATS: cannot {doing}: {cause}")]
pub struct Unreachable {
    doing: &'static str,
    cause: String,
}

impl Unreachable {
    pub(super) fn error(doing: &'static str, cause: impl Display) -> anyhow::Error {
        Self { doing, cause: cause.to_string() }.into()
    }
}

#[derive(Debug)]
pub(super) struct Connection {
    pub client: Client,
    pub jetstream: jetstream::Context,
    pub runtime: Handle,
    pub fleet: String,
    pub replicas: usize,
    listening: Option<AbortHandle>,
    is_given_up: AtomicBool,
}

impl Connection {
    /// It reads the credentials and the certificates afresh.
    pub fn open(
        settings: &FleetSettings,
        runtime: &Handle,
        listener: Option<Listener>,
    ) -> anyhow::Result<Self> {
        let connecting = options(settings)?.connect(&settings.servers[..]);
        let client = runtime.block_on(connecting).map_err(|error| Unreachable::error("connect", error))?;
        let _inside = runtime.enter();
        let mut connection = Self {
            jetstream: jetstream::new(client.clone()),
            client,
            runtime: runtime.clone(),
            fleet: settings.name.clone(),
            replicas: settings.servers.len().min(MAX_REPLICAS),
            listening: None,
            is_given_up: AtomicBool::new(false),
        };
        connection.listening = listener.map(|listener| connection.listen(listener)).transpose()?;
        Ok(connection)
    }

    /// Passes each notice to `listener` until the connection is dropped.
    fn listen(&self, listener: Listener) -> anyhow::Result<AbortHandle> {
        let [news, nodes] =
            ["news", "nodes.*"].map(|rest| self.wait("subscribe", self.client.subscribe(self.subject(rest))));
        let reports = nodes?
            .filter_map(async |message| serde_json::from_slice(&message.payload).ok().map(Notice::Node));
        let notices = futures_util::stream::select(news?.map(|_| Notice::NewEntry), reports);
        let hear = notices.for_each(move |notice| {
            listener(notice);
            std::future::ready(())
        });
        Ok(self.runtime.spawn(hear).abort_handle())
    }

    /// Only an optimisation: a node that misses the notice reads the log within a second.
    pub fn announce_entry(&self) {
        let _ = self.wait("tell the nodes", self.client.publish(self.subject("news"), Default::default()));
    }

    pub fn is_open(&self) -> bool {
        !self.is_given_up.load(Relaxed)
            && self.client.connection_state() == async_nats::connection::State::Connected
    }

    pub fn give_up_if(&self, is_hopeless: bool) {
        self.is_given_up.fetch_or(is_hopeless, Relaxed);
    }

    pub fn subject(&self, rest: &str) -> String {
        format!("portway.{}.{rest}", self.fleet)
    }

    /// `doing` follows "cannot" in the error.
    pub fn wait<T, E: Display>(
        &self,
        doing: &'static str,
        work: impl IntoFuture<Output = Result<T, E>>,
    ) -> anyhow::Result<T> {
        self.wait_for(ANSWER_WITHIN, doing, work)
    }

    pub fn wait_for<T, E: Display>(
        &self,
        timeout: Duration,
        doing: &'static str,
        work: impl IntoFuture<Output = Result<T, E>>,
    ) -> anyhow::Result<T> {
        match self.runtime.block_on(async { tokio::time::timeout(timeout, work).await }) {
            Ok(result) => result.map_err(|error| Unreachable::error(doing, error)),
            Err(_) => Err(Unreachable::error(doing, "no answer in time")),
        }
    }

    /// With its state as of now. One that exists is taken as it is, so an operator may set it up otherwise.
    pub fn stream(&self, name: &str, config: stream::Config) -> anyhow::Result<Stream> {
        let config = stream::Config {
            name: format!("{}_{name}", self.fleet),
            subjects: vec![self.subject(&format!("{name}.*"))],
            num_replicas: self.replicas,
            ..config
        };
        self.wait("open a stream", self.jetstream.get_or_create_stream(config))
    }

    /// Messages go one by one, because a server before 2.9.22 that is killed can replay a purge of some as a purge
    /// of all. It is no error if another node has been first.
    pub fn remove(&self, stream: &Stream, sequence: u64) -> anyhow::Result<()> {
        let subject = format!("STREAM.MSG.DELETE.{}", stream.cached_info().config.name);
        let request = serde_json::json!({"seq": sequence, "no_erase": true});
        let answer: serde_json::Value =
            self.wait("remove a message", self.jetstream.request(subject, &request))?;
        let refusal = answer["error"]["description"].as_str();
        match refusal
            .filter(|refusal| !refusal.contains("not found") && !refusal.contains("no message found"))
        {
            Some(refusal) => Err(Unreachable::error("remove a message", refusal)),
            None => Ok(()),
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.listening.iter().for_each(AbortHandle::abort);
    }
}

/// Reads what a connection would, and makes none.
pub fn check_files(settings: &FleetSettings) -> anyhow::Result<()> {
    Tls::load(settings.identity.as_ref(), settings.ca.as_deref(), false)?;
    options(settings).map(drop)
}

fn options(settings: &FleetSettings) -> anyhow::Result<ConnectOptions> {
    let is_tls = settings.servers.iter().any(|server| server.starts_with("tls:"));
    let mut options =
        (settings.credentials_file.as_deref().map_or(Ok(ConnectOptions::new()), credentials)?)
            .name(format!("portway {}", settings.node))
            .require_tls(is_tls || settings.ca.is_some() || settings.identity.is_some())
            .connection_timeout(ANSWER_WITHIN)
            .ping_interval(ANSWER_WITHIN)
            .ignore_discovered_servers()
            // We connect again ourselves. Left to go on trying, it would send an old request at any later time.
            .max_reconnects(settings.servers.len())
            .reconnect_delay_callback(|_| Duration::ZERO);
    if let Some(ca) = &settings.ca {
        options = options.add_root_certificates(ca.clone());
    }
    if let Some((certificate, key)) = &settings.identity {
        options = options.add_client_certificate(certificate.clone(), key.clone());
    }
    Ok(options)
}

/// A `.creds` file, an NKey seed, `USER:PASSWORD`, or a token.
fn credentials(path: &Path) -> anyhow::Result<ConnectOptions> {
    let at = || format!("{}: cannot read credentials", path.display());
    ensure!(path.metadata().with_context(at)?.len() <= MAX_CREDENTIALS_BYTES, "{}: it is too large", at());
    let bytes = std::fs::read(path).with_context(at)?;
    let text = encoding_rs::UTF_8.decode(&bytes).0;
    if text.contains("BEGIN NATS USER JWT") {
        // Its parser wants every line ended, the last too, and no space around one.
        let tidied: String = text
            .split(['\r', '\n'])
            .map(str::trim)
            .filter(|line| !line.is_empty())
            .flat_map(|line| [line, "\n"])
            .collect();
        return ConnectOptions::with_credentials(&tidied).with_context(at);
    }
    let line = read_token(path)?;
    Ok(match line.split_once(':') {
        Some((user, password)) => {
            ConnectOptions::with_user_and_password(user.to_owned(), password.to_owned())
        }
        None if line.starts_with("SU") && line.len() == 58 => ConnectOptions::with_nkey(line),
        None => ConnectOptions::with_token(line),
    })
}
