//! The stream of entries. Every read goes to its leader, so none is stale.

use std::ops::Range;

use anyhow::ensure;
use async_nats::jetstream::context::PublishErrorKind;
use async_nats::jetstream::message::{PublishMessage, StreamMessage};
use async_nats::jetstream::stream::{Config, RawMessageError, RawMessageErrorKind, Stream};

use futures_util::future::try_join_all;

use super::connection::{Connection, REQUESTS_AT_ONCE, check_has_leader};
use super::entry::Entry;
use super::unreachable::ANSWER_WITHIN;

/// Of a message's limit, for its headers.
const HEADER_ROOM: usize = 1024;

/// The log as it was when it was opened.
pub(super) struct Log<'a> {
    pub connection: &'a Connection,
    stream: Stream,
    pub first: u64,
    pub last: u64,
}

impl<'a> Log<'a> {
    pub fn open(connection: &'a Connection) -> anyhow::Result<Self> {
        let stream = connection.stream("log", Config::default())?;
        let info = stream.cached_info();
        check_has_leader(info, "read the log")?;
        let (first, last) = (info.state.first_sequence, info.state.last_sequence);
        Ok(Self { connection, stream, first, last })
    }

    pub fn replicas(&self) -> usize {
        self.stream.cached_info().config.num_replicas.max(1)
    }

    /// It differs for a log that has been removed and made again.
    pub fn created(&self) -> i128 {
        self.stream.cached_info().created.unix_timestamp_nanos()
    }

    /// With the time of its last entry, since a log that has lost its tail can grow to the same length again.
    pub fn end(&self) -> (u64, i128) {
        (self.last, self.stream.cached_info().state.last_timestamp.unix_timestamp_nanos())
    }

    pub fn get(&self, sequence: u64) -> anyhow::Result<Option<Entry>> {
        self.read(self.stream.get_raw_message(sequence))
    }

    pub fn last_whole(&self) -> anyhow::Result<Option<Entry>> {
        self.read(self.stream.get_last_raw_message_by_subject(&self.connection.subject("log.whole")))
    }

    /// The entry of the latest generation.
    pub fn head(&self) -> anyhow::Result<Option<Entry>> {
        let subject = self.connection.subject("log.patch");
        let patch = self
            .connection
            .wait("read the log", unless_absent(self.stream.get_last_raw_message_by_subject(&subject)))?;
        let whole = self.last_whole()?;
        // A patch from before the last whole table is not decoded, since it may be what that table was forced past.
        match patch
            .filter(|patch| whole.as_ref().is_none_or(|whole| whole.position().sequence < patch.sequence))
        {
            Some(patch) => Entry::decode(patch.sequence, &patch.payload).map(Some),
            None => Ok(whole),
        }
    }

    /// The most that an entry may hold.
    pub fn room(&self) -> usize {
        self.connection.client.max_payload().saturating_sub(HEADER_ROOM)
    }

    /// Appends only if nobody else has since the log was opened, and returns whether it did.
    pub fn append(&self, entry: &Entry) -> anyhow::Result<bool> {
        let (connection, payload) = (self.connection, entry.encode());
        ensure!(
            payload.len() <= self.room(),
            "its entry has {} bytes, which is over NATS's max_payload",
            payload.len()
        );
        let subject = connection.subject(if entry.is_whole() { "log.whole" } else { "log.patch" });
        let message = PublishMessage::build().payload(payload.into()).expected_last_sequence(self.last);
        connection.wait("append to the log", async {
            match connection.jetstream.send_publish(subject, message).await?.await {
                Err(error) if error.kind() == PublishErrorKind::WrongLastSequence => Ok(false),
                acknowledged => acknowledged.map(|_| true),
            }
        })
    }

    /// In seconds since 1970.
    pub fn stored_at(&self, sequence: u64) -> anyhow::Result<Option<i64>> {
        let message =
            self.connection.wait("read the log", unless_absent(self.stream.get_raw_message(sequence)))?;
        Ok(message.map(|message| message.time.unix_timestamp()))
    }

    /// Visits those that are there, each as it decodes.
    pub fn each_entry(
        &self,
        sequences: Range<u64>,
        mut visit: impl FnMut(anyhow::Result<Entry>) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        for first in sequences.clone().step_by(REQUESTS_AT_ONCE) {
            let batch = (first..sequences.end).take(REQUESTS_AT_ONCE);
            let requests = try_join_all(batch.map(|at| unless_absent(self.stream.get_raw_message(at))));
            let messages = self.connection.wait_for(10 * ANSWER_WITHIN, "read the log", requests)?;
            messages.iter().flatten().try_for_each(|it| visit(Entry::decode(it.sequence, &it.payload)))?;
        }
        Ok(())
    }

    pub fn remove(&self, sequences: Range<u64>) -> anyhow::Result<()> {
        self.connection.remove(&self.stream, sequences)
    }

    fn read(
        &self,
        request: impl Future<Output = Result<StreamMessage, RawMessageError>>,
    ) -> anyhow::Result<Option<Entry>> {
        let message = self.connection.wait("read the log", unless_absent(request))?;
        message.map(|message| Entry::decode(message.sequence, &message.payload)).transpose()
    }
}

pub(super) async fn unless_absent(
    request: impl Future<Output = Result<StreamMessage, RawMessageError>>,
) -> Result<Option<StreamMessage>, RawMessageError> {
    match request.await {
        Err(error) if error.kind() == RawMessageErrorKind::NoMessageFound => Ok(None),
        message => message.map(Some),
    }
}
