//! The object store, which holds whole tables and the patches that are too large for an entry.

use std::collections::HashSet;
use std::fs::File;
use std::io::Write;
use std::time::Duration;

use anyhow::{Context, anyhow};
use async_nats::jetstream::Message;
use async_nats::jetstream::consumer::{AckPolicy, pull};
use async_nats::jetstream::object_store::{Config, GetErrorKind, ObjectInfo, ObjectMetadata, ObjectStore};
use async_nats::jetstream::stream::Stream;
use futures_util::TryStreamExt;
use tokio::io::AsyncReadExt;

use super::connection::{ANSWER_WITHIN, Connection};
use super::entry::{Object, random};
use crate::snapshot::Snapshot;

/// Each waits for its acknowledgement, so over a long link their size sets the speed.
const MAX_CHUNK_BYTES: usize = 512 << 10;
/// An upload that is slower than this is given up.
const SLOWEST_BYTES_PER_SECOND: u64 = 256 << 10;
const LISTED_AT_ONCE: usize = 256;

pub(super) struct Objects<'a> {
    connection: &'a Connection,
    name: String,
    bucket: ObjectStore,
}

impl<'a> Objects<'a> {
    pub fn open(connection: &'a Connection) -> anyhow::Result<Self> {
        let name = format!("{}_tables", connection.fleet);
        let bucket = connection.wait("open the object store", async {
            let config =
                Config { bucket: name.clone(), num_replicas: connection.replicas, ..Config::default() };
            match connection.jetstream.get_object_store(&name).await {
                Ok(bucket) => Ok(bucket),
                Err(_) => connection.jetstream.create_object_store(config).await,
            }
        })?;
        Ok(Self { connection, name, bucket })
    }

    pub fn has(&self, object: &Object) -> bool {
        self.connection.wait("find an object", self.bucket.info(&object.name)).is_ok_and(|info| !info.deleted)
    }

    pub fn put(&self, snapshot: &Snapshot) -> anyhow::Result<Object> {
        let name = format!("{:016x}-{:016x}.snapshot", snapshot.id(), random()?);
        let chunk_size = Some(MAX_CHUNK_BYTES.min(self.connection.client.max_payload() / 2));
        let metadata = ObjectMetadata { name: name.clone(), chunk_size, ..ObjectMetadata::default() };
        let timeout =
            3 * ANSWER_WITHIN + Duration::from_secs(snapshot.file_bytes() / SLOWEST_BYTES_PER_SECOND);
        self.connection.wait_for(
            timeout,
            "store a table",
            self.bucket.put(metadata, &mut snapshot.bytes()),
        )?;
        Ok(Object { file: snapshot.id(), name })
    }

    /// An object that is lost or broken is not NATS being away, so that `--force` can publish past it.
    pub fn get(&self, Object { name, .. }: &Object, mut file: &File) -> anyhow::Result<()> {
        let found = self.connection.wait("fetch a table", async {
            match self.bucket.get(name).await {
                Err(error) if error.kind() == GetErrorKind::NotFound => Ok(None),
                found => found.map(Some),
            }
        })?;
        let mut object = found.with_context(|| format!("NATS has no object {name}"))?;
        let mut buffer = vec![0; MAX_CHUNK_BYTES];
        loop {
            let read = self.connection.wait_for(5 * ANSWER_WITHIN, "fetch a table", object.read(&mut buffer));
            match read.map_err(|error| anyhow!("{error}"))? {
                0 => return Ok(()),
                length => file.write_all(&buffer[..length]).context("cannot store a table from the fleet")?,
            }
        }
    }

    /// Removes the objects that `is_needless` picks, by name and time. An upload that was never finished has no name.
    pub fn sweep(&self, is_needless: impl Fn(Option<&str>, i64) -> bool) -> anyhow::Result<()> {
        let connection = self.connection;
        let stream = connection
            .wait("list the objects", connection.jetstream.get_stream(format!("OBJ_{}", self.name)))?;
        let (mut kept, mut doomed, mut descriptions) = (HashSet::new(), HashSet::new(), Vec::new());
        self.each_message(&stream, "M", |message, sequence, time| {
            let info: ObjectInfo = serde_json::from_slice(&message.payload)?;
            if is_needless(Some(&info.name), time) {
                descriptions.push(sequence);
                doomed.insert(info.nuid);
            } else {
                kept.insert(info.nuid);
            }
            Ok(())
        })?;
        self.each_message(&stream, "C", |chunk, sequence, time| {
            let upload = chunk.subject.rsplit('.').next().unwrap_or_default();
            if doomed.contains(upload) || !kept.contains(upload) && is_needless(None, time) {
                connection.remove(&stream, sequence)?;
            }
            Ok(())
        })?;
        descriptions.into_iter().try_for_each(|sequence| connection.remove(&stream, sequence))
    }

    /// `kind` is `M` for the objects' descriptions, or `C` for their chunks, which come without their data.
    fn each_message(
        &self,
        stream: &Stream,
        kind: &str,
        mut visit: impl FnMut(&Message, u64, i64) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let config = pull::Config {
            filter_subject: format!("$O.{}.{kind}.>", self.name),
            headers_only: kind == "C",
            ack_policy: AckPolicy::None,
            memory_storage: true,
            num_replicas: 1,
            inactive_threshold: 20 * ANSWER_WITHIN,
            ..pull::Config::default()
        };
        let consumer = self.connection.wait("list the objects", stream.create_consumer(config))?;
        // A description that went unseen would leave its chunks looking like an unfinished upload.
        let (mut left, mut delivered) = (consumer.cached_info().num_pending, 0);
        while left > 0 {
            let batch: Vec<Message> =
                self.connection.wait_for(5 * ANSWER_WITHIN, "list the objects", async {
                    consumer.fetch().max_messages(LISTED_AT_ONCE).messages().await?.try_collect().await
                })?;
            anyhow::ensure!(!batch.is_empty(), "the list of objects ends early");
            for message in &batch {
                let info = message.info().map_err(|error| anyhow!("{error}"))?;
                (left, delivered) = (left.saturating_sub(1), delivered + 1);
                anyhow::ensure!(info.consumer_sequence == delivered, "the list of objects has a gap");
                visit(message, info.stream_sequence, info.published.unix_timestamp())?;
            }
        }
        Ok(())
    }
}
