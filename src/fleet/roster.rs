//! The nodes' reports of their own state. A stream keeps each node's latest report, so that a node that has died still shows.

use std::time::Duration;

use async_nats::jetstream::stream::Config;
use futures_util::{StreamExt, TryStreamExt};

use super::connection::Connection;
use super::log::{Log, unless_absent};
use super::{Fleet, Report};
use crate::store::Position;

/// A node that has been taken out of service is forgotten after this.
const REMEMBERED_FOR: Duration = Duration::from_secs(3 * 24 * 3600);
pub const MAX_NODES: usize = 1024;

#[derive(Clone, Debug)]
pub struct LastReport {
    pub report: Report,
    /// By the NATS server's clock.
    pub time: jiff::Timestamp,
}

impl Connection {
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
    pub fn nodes(&self) -> anyhow::Result<Vec<LastReport>> {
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
                Some(LastReport { report: serde_json::from_slice(&message.payload).ok()?, time })
            };
            let mut nodes: Vec<LastReport> = messages.into_iter().flatten().filter_map(read).collect();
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
