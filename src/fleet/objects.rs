//! The object store, which holds whole tables and the patches that are too large for an entry.

use std::fs::File;
use std::io::Write;
use std::time::Duration;

use anyhow::Context;
use async_nats::jetstream::object_store::{Config, ObjectMetadata, ObjectStore};
use futures_util::TryStreamExt;
use tokio::io::AsyncReadExt;

use super::connection::{ANSWER_WITHIN, Connection};
use crate::snapshot::Snapshot;

/// Each waits for its acknowledgement, so over a long link their size sets the speed.
const MAX_CHUNK_BYTES: usize = 512 << 10;
/// An upload that is slower than this is given up.
const SLOWEST_BYTES_PER_SECOND: u64 = 256 << 10;

pub(super) struct Objects<'a> {
    connection: &'a Connection,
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
        Ok(Self { connection, bucket })
    }

    pub fn has(&self, id: u64) -> bool {
        self.connection.wait("find an object", self.bucket.info(name_of(id))).is_ok_and(|info| !info.deleted)
    }

    pub fn put(&self, snapshot: &Snapshot) -> anyhow::Result<()> {
        let chunk_size = Some(MAX_CHUNK_BYTES.min(self.connection.client.max_payload() / 2));
        let metadata =
            ObjectMetadata { name: name_of(snapshot.id()), chunk_size, ..ObjectMetadata::default() };
        let patience =
            3 * ANSWER_WITHIN + Duration::from_secs(snapshot.file_bytes() / SLOWEST_BYTES_PER_SECOND);
        self.connection
            .wait_for(patience, "store a table", self.bucket.put(metadata, &mut snapshot.bytes()))
            .map(drop)
    }

    pub fn get(&self, id: u64, mut file: &File) -> anyhow::Result<()> {
        let mut object = self.connection.wait("fetch a table", self.bucket.get(name_of(id)))?;
        let mut buffer = vec![0; MAX_CHUNK_BYTES];
        loop {
            match self.connection.wait_for(5 * ANSWER_WITHIN, "fetch a table", object.read(&mut buffer))? {
                0 => return Ok(()),
                length => file.write_all(&buffer[..length]).context("cannot store a table from the fleet")?,
            }
        }
    }

    /// `time` is in seconds since 1970.
    pub fn remove_older_than(&self, time: i64, except: &[u64]) -> anyhow::Result<()> {
        let listing = self.connection.wait("list the objects", self.bucket.list())?;
        for info in self.connection.wait_for(
            5 * ANSWER_WITHIN,
            "list the objects",
            listing.try_collect::<Vec<_>>(),
        )? {
            let is_old = info.modified.is_some_and(|modified| modified.unix_timestamp() < time);
            if is_old && !except.iter().any(|&id| name_of(id) == info.name) {
                self.connection.wait("remove an object", self.bucket.delete(&info.name))?;
            }
        }
        Ok(())
    }
}

fn name_of(id: u64) -> String {
    format!("{id:016x}.snapshot")
}
