//! Connects to NATS: credentials, TLS, and what a server refuses.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use async_nats::{Client, ConnectErrorKind, ConnectOptions, Event};
use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::unreachable::{ANSWER_WITHIN, Unreachable};
use crate::config::FleetSettings;
use crate::io::Tls;
use crate::remote::read_token;

const MAX_CREDENTIALS_BYTES: u64 = 64 << 10;
/// A refusal is logged at most this often, and for this long is taken to be why a request got no answer.
const REFUSAL_HOLDS_FOR: Duration = Duration::from_secs(30);

/// What one connection learns for the next.
#[derive(Debug, Default)]
pub(super) struct Dialler {
    /// The servers speak before the TLS handshake, as they do unless they have `handshake_first`.
    greet_first: AtomicBool,
    refusal: Mutex<Option<(String, Instant)>>,
}

impl Dialler {
    /// It reads the credentials and the certificates afresh.
    pub fn connect(self: &Arc<Self>, settings: &FleetSettings, runtime: &Handle) -> anyhow::Result<Client> {
        let attempt = |greet_first: bool| {
            let dialler = Arc::clone(self);
            let options = options(settings)?.event_callback(move |event| {
                if let Event::ServerError(error) = event {
                    dialler.note_refusal(error.to_string());
                }
                std::future::ready(())
            });
            let options = if greet_first { options } else { options.tls_first() };
            let connected = runtime.block_on(options.connect(&settings.servers[..]));
            anyhow::Ok(connected.inspect(|_| self.greet_first.store(greet_first, Relaxed)))
        };
        // The wrong guess fails at once for a server that greets, and only after a timeout for one that does not.
        let guess = self.greet_first.load(Relaxed) || !needs_tls(settings);
        let connected = match attempt(guess)? {
            Err(first) if needs_tls(settings) => attempt(!guess)?.map_err(|second| {
                let (greeting, silent) = if guess { (first, second) } else { (second, first) };
                if greeting.kind() == ConnectErrorKind::TimedOut { silent } else { greeting }
            }),
            connected => connected,
        };
        connected.map_err(|error| Unreachable::error("connect", error))
    }

    /// What a server has lately refused, such as a subject that the user has no permission for.
    pub fn refusal(&self) -> Option<String> {
        let refusal = self.refusal.lock();
        refusal.as_ref().filter(|(_, at)| at.elapsed() < REFUSAL_HOLDS_FOR).map(|(text, _)| text.clone())
    }

    fn note_refusal(&self, text: String) {
        if self.refusal().is_none() {
            tracing::warn!("NATS refuses: {text}");
            *self.refusal.lock() = Some((text, Instant::now()));
        }
    }
}

fn needs_tls(settings: &FleetSettings) -> bool {
    settings.servers.iter().any(|server| server.starts_with("tls:"))
        || settings.ca.is_some()
        || settings.identity.is_some()
}

/// Reads what a connection would, and makes none.
pub fn check_files(settings: &FleetSettings) -> anyhow::Result<()> {
    Tls::load(settings.identity.as_ref(), settings.ca.as_deref(), false)?;
    options(settings).map(drop)
}

fn options(settings: &FleetSettings) -> anyhow::Result<ConnectOptions> {
    let mut options =
        (settings.credentials_file.as_deref().map_or(Ok(ConnectOptions::new()), credentials)?)
            .name(format!("portway {}", settings.node))
            .require_tls(needs_tls(settings))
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
