//! One remote dip's sources: they are asked in turn, within one deadline, until one answers.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use tokio::time::Instant;

use super::digest::Login;
use super::finding::{DipQuery, Finding};
use super::http_client::HttpClient;
use super::server::Server;
use super::{Failure, enum_client, sip_client};
use crate::dns::DomainName;
use crate::number::Number;
use crate::route::{Knowledge, RemoteAnswer, RemoteDip, Service, Source};

/// After this many failures in a row a source is asked last, so that calls do not wait for it.
const FAILURES_TO_OUT_OF_SERVICE: u32 = 3;
/// Then one call this often tries it in its own turn.
const TRIAL_INTERVAL_MS: u64 = 5000;

#[derive(Debug)]
pub struct Sources {
    pub dip: Arc<RemoteDip>,
    states: Vec<State>,
}

#[derive(Debug)]
struct State {
    client: Client,
    failures: AtomicU32,
    next_trial_ms: AtomicU64,
}

/// The one interface to the three ways of asking.
#[derive(Debug)]
enum Client {
    Enum(Server, DomainName),
    Sip(Server, Option<Login>),
    Http(Box<HttpClient>),
}

impl Client {
    fn new(source: &Source) -> anyhow::Result<Self> {
        Ok(match &source.service {
            Service::Enum { server, zone } => Self::Enum(Server::new(server), zone.clone()),
            Service::Sip { server } => Self::Sip(Server::new(server), Login::of(source)?),
            Service::Http(service) => Self::Http(Box::new(HttpClient::new(source, service)?)),
        })
    }

    async fn ask(&self, dip_query: DipQuery<'_>, deadline: Instant) -> Result<Finding, Failure> {
        match self {
            Self::Enum(server, zone) => {
                server
                    .ask(dip_query.source, deadline, |address, until| {
                        enum_client::ask(dip_query, address, zone, until)
                    })
                    .await
            }
            Self::Sip(server, login) => {
                let ask = |address, until| {
                    sip_client::ask(dip_query, (server.target(), address), login.as_ref(), until)
                };
                server.ask(dip_query.source, deadline, ask).await
            }
            Self::Http(client) => client.ask(dip_query, deadline).await,
        }
    }
}

impl State {
    fn is_in_service(&self) -> bool {
        self.failures.load(Relaxed) < FAILURES_TO_OUT_OF_SERVICE
    }

    fn takes_its_turn(&self, now_ms: u64) -> bool {
        self.is_in_service()
            || self
                .next_trial_ms
                .fetch_update(Relaxed, Relaxed, |due| (due <= now_ms).then_some(now_ms + TRIAL_INTERVAL_MS))
                .is_ok()
    }

    fn note(&self, source: &Source, failure: Option<&Failure>) {
        let before = self.failures.load(Relaxed);
        self.failures.store(failure.map_or(0, |_| before.saturating_add(1)), Relaxed);
        match failure {
            Some(failure) if before == FAILURES_TO_OUT_OF_SERVICE - 1 => {
                self.next_trial_ms.store(crate::io::now().ticks_ms + TRIAL_INTERVAL_MS, Relaxed);
                tracing::warn!("dip source {source} is out of service: {failure}");
            }
            None if before >= FAILURES_TO_OUT_OF_SERVICE => {
                tracing::info!("dip source {source} is back in service")
            }
            _ => {}
        }
    }
}

impl Sources {
    /// Reads their tokens and certificates, and sends nothing.
    pub fn open(dip: &Arc<RemoteDip>) -> anyhow::Result<Self> {
        let state = |source| {
            Ok(State {
                client: Client::new(source)?,
                failures: AtomicU32::new(0),
                next_trial_ms: AtomicU64::new(0),
            })
        };
        Ok(Self {
            dip: Arc::clone(dip),
            states: dip.sources.iter().map(state).collect::<anyhow::Result<_>>()?,
        })
    }

    /// Each source, with whether it is in service.
    pub fn health(&self) -> impl Iterator<Item = (&Source, bool)> {
        self.dip.sources.iter().zip(self.states.iter().map(State::is_in_service))
    }

    /// `report` hears of each source that was asked, with its failure if it had one.
    pub async fn ask(
        &self,
        number: Number,
        mut report: impl FnMut(&Source, Option<&Failure>),
    ) -> Option<RemoteAnswer> {
        let (deadline, asked) = (Instant::now() + self.dip.timeout, crate::io::now());
        let (first, last): (Vec<usize>, Vec<usize>) =
            (0..self.states.len()).partition(|&at| self.states[at].takes_its_turn(asked.ticks_ms));
        let mut unmarked = None;
        for (turn, &at) in first.iter().chain(&last).enumerate() {
            // The time left is shared evenly, so that a silent source leaves the others their chance.
            let (now, sharers) =
                (Instant::now(), if turn < first.len() { first.len() } else { self.states.len() } - turn);
            if now >= deadline {
                break;
            }
            let (source, state) = (&self.dip.sources[at], &self.states[at]);
            let outcome =
                state.client.ask(DipQuery { source, number }, now + (deadline - now) / sharers as u32).await;
            state.note(source, outcome.as_ref().err());
            report(source, outcome.as_ref().err());
            let Ok(Finding { answer, seconds }) = outcome else { continue };
            let longest = if answer.rn.is_some() { self.dip.cache } else { self.dip.negative_cache };
            let is_kept_anyway = self.dip.has_stated_cache
                || answer.knowledge == Knowledge::NoRecord
                || !matches!(state.client, Client::Sip(..));
            let seconds =
                longest.as_secs().min(seconds.map_or(if is_kept_anyway { u64::MAX } else { 0 }, u64::from));
            let answer = RemoteAnswer { holds_until: asked.seconds() + seconds as i64, ..answer };
            if answer.knowledge != Knowledge::Unmarked {
                return Some(answer);
            }
            // A source whose own dip has failed also answers with no npdi, so the next source is still asked.
            unmarked.get_or_insert(answer);
        }
        unmarked
    }

    /// For a command, which has no runtime.
    pub fn ask_and_wait(
        &self,
        number: Number,
        report: impl FnMut(&Source, Option<&Failure>),
    ) -> std::io::Result<Option<RemoteAnswer>> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let answer = runtime.block_on(self.ask(number, report));
        // A name lookup that has not ended must not hold the command up.
        runtime.shutdown_background();
        Ok(answer)
    }
}
