//! One connection to NATS, with a deadline on everything that is asked of it.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use async_nats::jetstream::ErrorCode;
use async_nats::jetstream::context::{CreateStreamError, CreateStreamErrorKind};
use async_nats::jetstream::stream::{self, Stream};
use async_nats::{Client, jetstream};
use futures_util::StreamExt;
use futures_util::future::try_join_all;
use tokio::runtime::Handle;
use tokio::task::AbortHandle;

use super::dial::Dialler;
use super::notices::{Listener, Notice};
use super::unreachable::{ANSWER_WITHIN, Unreachable};
use crate::config::FleetSettings;

const MAX_REPLICAS: usize = 3;
/// So that a long round trip is not paid for each of many messages.
pub(super) const REQUESTS_AT_ONCE: usize = 32;

#[derive(Debug)]
pub(super) struct Connection {
    pub client: Client,
    pub jetstream: jetstream::Context,
    pub runtime: Handle,
    pub fleet: String,
    /// A new stream gets no fewer.
    least_replicas: usize,
    dialler: Arc<Dialler>,
    listening: Option<AbortHandle>,
    is_given_up: AtomicBool,
}

impl Connection {
    pub fn open(
        settings: &FleetSettings,
        (runtime, dialler): (&Handle, &Arc<Dialler>),
        listener: Option<Listener>,
    ) -> anyhow::Result<Self> {
        let client = dialler.connect(settings, runtime)?;
        let _inside = runtime.enter();
        let mut connection = Self {
            jetstream: jetstream::new(client.clone()),
            client,
            runtime: runtime.clone(),
            fleet: settings.name.clone(),
            least_replicas: settings.servers.len().min(MAX_REPLICAS),
            dialler: Arc::clone(dialler),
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
        let cause = match self.runtime.block_on(async { tokio::time::timeout(timeout, work).await }) {
            Ok(Ok(answer)) => return Ok(answer),
            Ok(Err(error)) => error.to_string(),
            Err(_) => "no answer in time".to_owned(),
        };
        let refusal = self.dialler.refusal().map(|refusal| format!("; it has refused: {refusal}"));
        Err(Unreachable::error(doing, cause + &refusal.unwrap_or_default()))
    }

    /// With its state as of now. One that exists is taken as it is, so an operator may set it up otherwise.
    /// A new one gets three replicas, or as many as the cluster has servers.
    pub fn stream(&self, name: &str, config: stream::Config) -> anyhow::Result<Stream> {
        let config = stream::Config {
            name: format!("{}_{name}", self.fleet),
            subjects: vec![self.subject(&format!("{name}.*"))],
            ..config
        };
        self.wait("open a stream", async {
            let mut num_replicas = MAX_REPLICAS;
            loop {
                match self
                    .jetstream
                    .get_or_create_stream(stream::Config { num_replicas, ..config.clone() })
                    .await
                {
                    Err(error) if num_replicas > self.least_replicas && lacks_servers(&error) => {
                        num_replicas -= 1
                    }
                    opened => return opened,
                }
            }
        })
    }

    /// Messages go one by one, because a server before 2.9.22 that is killed can replay a purge of some as a purge
    /// of all. It is no error if another node has been first.
    pub fn remove(&self, stream: &Stream, sequences: impl Iterator<Item = u64>) -> anyhow::Result<()> {
        let subject = format!("STREAM.MSG.DELETE.{}", stream.cached_info().config.name);
        let requests = sequences.map(|sequence| serde_json::json!({"seq": sequence, "no_erase": true}));
        for batch in requests.collect::<Vec<_>>().chunks(REQUESTS_AT_ONCE) {
            let sent =
                try_join_all(batch.iter().map(|request| self.jetstream.request(subject.clone(), request)));
            let answers: Vec<serde_json::Value> =
                self.wait_for(3 * ANSWER_WITHIN, "remove a message", sent)?;
            let mut refusals = answers.iter().filter_map(|answer| answer["error"]["description"].as_str());
            if let Some(refusal) =
                refusals.find(|it| !it.contains("not found") && !it.contains("no message found"))
            {
                return Err(Unreachable::error("remove a message", refusal));
            }
        }
        Ok(())
    }
}

/// With no leader any replica answers, from what it happens to have.
pub(super) fn check_has_leader(info: &stream::Info, doing: &'static str) -> anyhow::Result<()> {
    match info.cluster.as_ref().is_some_and(|cluster| cluster.leader.is_none()) {
        true => Err(Unreachable::error(doing, "its servers have no leader")),
        false => Ok(()),
    }
}

fn lacks_servers(error: &CreateStreamError) -> bool {
    let codes = [
        ErrorCode::STREAM_REPLICAS_NOT_SUPPORTED,
        ErrorCode::CLUSTER_NO_PEERS,
        ErrorCode::INSUFFICIENT_RESOURCES,
        ErrorCode::NO_LIMITS,
    ];
    matches!(error.kind(), CreateStreamErrorKind::JetStream(error) if codes.contains(&error.error_code()))
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.listening.iter().for_each(AbortHandle::abort);
    }
}
