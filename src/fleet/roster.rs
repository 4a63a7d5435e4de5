//! What the nodes say of themselves. A stream keeps each one's latest word, so that a node that has died still shows.

use std::time::Duration;

use async_nats::jetstream::stream::Config;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use tokio::task::AbortHandle;

use super::connection::Connection;
use super::log::{Log, unless_absent};
use super::{Fleet, Listener};
use crate::store::Position;

/// A node that has been taken out of service is forgotten after this.
const REMEMBERED_FOR: Duration = Duration::from_secs(3 * 24 * 3600);
pub const MAX_NODES: usize = 1024;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    pub node: String,
    /// It tells apart two routers that have been given one name.
    pub instance: u64,
    pub version: String,
    /// The one that is live.
    pub generation: Option<u64>,
    pub position: Option<Position>,
    /// `None` while it is being worked out.
    pub digest: Option<String>,
    pub alarms: Vec<String>,
}

#[derive(Clone, Debug)]
pub struct Sighting {
    pub report: Report,
    /// By the NATS server's clock.
    pub time: jiff::Timestamp,
}

#[derive(Debug)]
pub enum Notice {
    NewEntry,
    Node(Report),
}

impl Connection {
    pub fn listen(&self, listener: Listener) -> anyhow::Result<AbortHandle> {
        let [news, nodes] =
            ["news", "nodes.*"].map(|rest| self.wait("subscribe", self.client.subscribe(self.subject(rest))));
        let reports = nodes?
            .filter_map(async |message| serde_json::from_slice(&message.payload).ok().map(Notice::Node));
        let notices = stream::select(news?.map(|_| Notice::NewEntry), reports);
        let hear = notices.for_each(move |notice| {
            listener(notice);
            std::future::ready(())
        });
        Ok(self.runtime.spawn(hear).abort_handle())
    }

    /// Only a shortcut: a node that misses it looks at the log within a second.
    pub fn spread_news(&self) {
        let _ = self.wait("tell the nodes", self.client.publish(self.subject("news"), Default::default()));
    }

    pub fn roster(&self) -> anyhow::Result<async_nats::jetstream::stream::Stream> {
        self.stream(
            "nodes",
            Config { max_messages_per_subject: 1, max_age: REMEMBERED_FOR, ..Config::default() },
        )
    }
}

impl Fleet {
    /// It does not wait for the stream to take it, since another follows soon.
    pub fn report(&self, report: &Report) -> anyhow::Result<()> {
        self.connected(|connection| {
            let subject = connection.subject(&format!("nodes.{}", report.node));
            connection.wait("report", connection.client.publish(subject, serde_json::to_vec(report)?.into()))
        })
    }

    /// By name, and at most [`MAX_NODES`] of them.
    pub fn nodes(&self) -> anyhow::Result<Vec<Sighting>> {
        self.connected(|connection| {
            let roster = connection.roster()?;
            let subjects = connection
                .wait("list the nodes", roster.info_with_subjects(connection.subject("nodes.*")))?;
            let latest =
                subjects.take(MAX_NODES).map_err(|error| error.to_string()).map_ok(|(subject, _)| {
                    let roster = &roster;
                    async move {
                        unless_absent(roster.get_last_raw_message_by_subject(&subject))
                            .await
                            .map_err(|error| error.to_string())
                    }
                });
            let messages: Vec<_> =
                connection.wait("list the nodes", latest.try_buffer_unordered(64).try_collect())?;
            let read = |message: async_nats::jetstream::message::StreamMessage| {
                let time = jiff::Timestamp::from_nanosecond(message.time.unix_timestamp_nanos()).ok()?;
                Some(Sighting { report: serde_json::from_slice(&message.payload).ok()?, time })
            };
            let mut nodes: Vec<Sighting> = messages.into_iter().flatten().filter_map(read).collect();
            nodes.sort_by(|a, b| a.report.node.cmp(&b.report.node));
            Ok(nodes)
        })
    }

    /// The latest generation, and its position.
    pub fn head(&self) -> anyhow::Result<Option<(u64, Position)>> {
        self.connected(|connection| {
            Ok(Log::open(connection)?.head()?.map(|entry| (entry.generation(), entry.position())))
        })
    }
}
