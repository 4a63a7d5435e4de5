//! The object store, which holds whole tables and the patches that are too large for an entry.

use std::collections::HashMap;
use std::fs::File;
use std::io::Write;
use std::time::Duration;

use anyhow::{Context, anyhow};
use async_nats::jetstream::consumer::{AckPolicy, pull};
use async_nats::jetstream::object_store::{Config, GetErrorKind, ObjectInfo, ObjectMetadata, ObjectStore};
use async_nats::jetstream::stream::Stream;
use futures_util::TryStreamExt;
use tokio::io::AsyncReadExt;

use super::connection::{Connection, check_has_leader};
use super::entry::{Object, random};
use super::log::{Log, unless_absent};
use super::unreachable::ANSWER_WITHIN;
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

/// What the store holds, for a sweep.
pub(super) struct Listing {
    stream: Stream,
    /// Each with its upload, its sequence and its time. Any replica may have told these, so some may be missing.
    chunks: Vec<(String, u64, i64)>,
    /// By upload. The leader has told these, after the chunks, so an upload that is not here was not finished.
    described: HashMap<String, Described>,
}

struct Described {
    name: String,
    sequence: u64,
    time: i64,
    is_kept: bool,
}

impl Listing {
    pub fn keep(&mut self, name: &str) {
        self.described.values_mut().for_each(|object| object.is_kept |= object.name == name);
    }

    /// The name and the time of each object that is not to be kept.
    pub fn candidates(&self) -> impl Iterator<Item = (&str, i64)> {
        self.described.values().filter(|object| !object.is_kept).map(|object| (&*object.name, object.time))
    }
}

impl<'a> Objects<'a> {
    pub fn open(log: &Log<'a>) -> anyhow::Result<Self> {
        let connection = log.connection;
        let name = format!("{}_tables", connection.fleet);
        let bucket = connection.wait("open the object store", async {
            let config = Config { bucket: name.clone(), num_replicas: log.replicas(), ..Config::default() };
            match connection.jetstream.get_object_store(&name).await {
                Ok(bucket) => Ok(bucket),
                Err(_) => connection.jetstream.create_object_store(config).await,
            }
        })?;
        Ok(Self { connection, name, bucket })
    }

    /// Whether it is there with every chunk, so that another entry may name it.
    pub fn is_whole(&self, object: &Object) -> bool {
        let check = || {
            let info = self.connection.wait("find an object", self.bucket.info(&object.name))?;
            let counted = self.subjects(&self.stream()?, &format!("C.{}", info.nuid))?;
            anyhow::Ok(!info.deleted && counted.first().is_some_and(|(_, chunks)| *chunks == info.chunks))
        };
        check().unwrap_or(false)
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

    pub fn list(&self) -> anyhow::Result<Listing> {
        let stream = self.stream()?;
        let (chunks, mut described) = (self.chunks(&stream)?, HashMap::new());
        for (subject, _) in self.subjects(&stream, "M.>")? {
            let request = unless_absent(stream.get_last_raw_message_by_subject(&subject));
            if let Some(message) = self.connection.wait("list the objects", request)? {
                let ObjectInfo { name, nuid, .. } = serde_json::from_slice(&message.payload)?;
                let (sequence, time) = (message.sequence, message.time.unix_timestamp());
                described.insert(nuid, Described { name, sequence, time, is_kept: false });
            }
        }
        Ok(Listing { stream, chunks, described })
    }

    /// Removes those that are not kept and that `is_needless` picks, by name and time. An upload that was never
    /// finished has no name.
    pub fn remove(
        &self,
        listing: &Listing,
        is_needless: impl Fn(Option<&str>, i64) -> bool,
    ) -> anyhow::Result<()> {
        let is_doomed = |object: &&Described| !object.is_kept && is_needless(Some(&object.name), object.time);
        let chunks = listing.chunks.iter().filter(|(upload, _, time)| match listing.described.get(upload) {
            Some(object) => is_doomed(&object),
            None => is_needless(None, *time),
        });
        // Descriptions go first, so that no object is ever found with some of its chunks gone.
        let descriptions = listing.described.values().filter(is_doomed).map(|object| object.sequence);
        self.connection.remove(&listing.stream, descriptions.chain(chunks.map(|chunk| chunk.1)))
    }

    fn stream(&self) -> anyhow::Result<Stream> {
        self.connection
            .wait("list the objects", self.connection.jetstream.get_stream(format!("OBJ_{}", self.name)))
    }

    /// Each subject that matches, with its count of messages, as the stream's leader has them.
    fn subjects(&self, stream: &Stream, filter: &str) -> anyhow::Result<Vec<(String, usize)>> {
        let request = stream.info_with_subjects(format!("$O.{}.{filter}", self.name));
        let subjects = self.connection.wait("list the objects", request)?;
        check_has_leader(&subjects.info, "list the objects")?;
        self.connection.wait("list the objects", subjects.try_collect())
    }

    /// They come without their data.
    fn chunks(&self, stream: &Stream) -> anyhow::Result<Vec<(String, u64, i64)>> {
        let config = pull::Config {
            filter_subject: format!("$O.{}.C.>", self.name),
            headers_only: true,
            ack_policy: AckPolicy::None,
            memory_storage: true,
            num_replicas: 1,
            inactive_threshold: 20 * ANSWER_WITHIN,
            ..pull::Config::default()
        };
        let consumer = self.connection.wait("list the objects", stream.create_consumer(config))?;
        let mut chunks = Vec::new();
        while (chunks.len() as u64) < consumer.cached_info().num_pending {
            let batch: Vec<_> = self.connection.wait_for(5 * ANSWER_WITHIN, "list the objects", async {
                consumer.fetch().max_messages(LISTED_AT_ONCE).messages().await?.try_collect().await
            })?;
            if batch.is_empty() {
                break;
            }
            for chunk in &batch {
                let info = chunk.info().map_err(|error| anyhow!("{error}"))?;
                let upload = chunk.subject.rsplit('.').next().unwrap_or_default().to_owned();
                chunks.push((upload, info.stream_sequence, info.published.unix_timestamp()));
            }
        }
        Ok(chunks)
    }
}
