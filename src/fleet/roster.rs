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
/// A node that has said nothing for this long is no longer compared with, or waited for.
pub const SILENT_AFTER: Duration = Duration::from_secs(5);
pub const MAX_NODES: usize = 1024;

#[derive(Clone, Debug)]
pub struct LastReport {
    pub report: Report,
    /// By the NATS server's clock.
    pub time: jiff::Timestamp,
}

impl LastReport {
    pub fn seconds_ago(&self) -> u64 {
        self.time.duration_until(jiff::Timestamp::now()).as_secs().max(0) as u64
    }

    pub fn is_silent(&self) -> bool {
        self.seconds_ago() >= SILENT_AFTER.as_secs()
    }
}

impl Connection {
    pub fn roster(&self) -> anyhow::Result<async_nats::jetstream::stream::Stream> {
        self.stream(
            "nodes",
            Config { max_messages_per_subject: 1, max_age: REMEMBERED_FOR, ..Config::default() },
        )
    }

    pub fn age_of_roster(&self) -> anyhow::Result<Duration> {
        let created =
            jiff::Timestamp::from_nanosecond(self.roster()?.cached_info().created.unix_timestamp_nanos())?;
        Ok(created.duration_until(jiff::Timestamp::now()).try_into().unwrap_or_default())
    }

    pub fn nodes(&self) -> anyhow::Result<Vec<LastReport>> {
        let roster = self.roster()?;
        let subjects = self.wait("list the nodes", roster.info_with_subjects(self.subject("nodes.*")))?;
        let latest = subjects.take(MAX_NODES).map_err(|error| error.to_string()).map_ok(|(subject, _)| {
            let roster = &roster;
            async move {
                unless_absent(roster.get_last_raw_message_by_subject(&subject))
                    .await
                    .map_err(|error| error.to_string())
            }
        });
        let messages: Vec<_> = self.wait("list the nodes", latest.try_buffer_unordered(64).try_collect())?;
        let read = |message: async_nats::jetstream::message::StreamMessage| {
            let time = jiff::Timestamp::from_nanosecond(message.time.unix_timestamp_nanos()).ok()?;
            Some(LastReport { report: serde_json::from_slice(&message.payload).ok()?, time })
        };
        let mut nodes: Vec<LastReport> = messages.into_iter().flatten().filter_map(read).collect();
        nodes.sort_by(|a, b| a.report.node.cmp(&b.report.node));
        Ok(nodes)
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
        self.connected(Connection::nodes)
    }

    /// The latest generation with its position, and how many servers keep the log.
    pub fn head(&self) -> anyhow::Result<(Option<(u64, Position)>, usize)> {
        self.connected(|connection| {
            let log = Log::open(connection)?;
            Ok((log.head()?.map(|entry| (entry.generation(), entry.position())), log.replicas()))
        })
    }
}
