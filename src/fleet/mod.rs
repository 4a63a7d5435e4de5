//! Keeps several routers' tables the same, through an ordered log in NATS JetStream. A node never needs it to route.
//!
//! `publish` appends a change that was worked out against the latest generation, and only if that is still the
//! latest. `follow` adopts the entries in order. `checkpoint` adds whole tables, so that `trim` can cut the log.
//! `entry` is the format, and `log`, `objects` and `roster` are the three streams, over a `connection`.

mod checkpoint;
mod connection;
mod entry;
mod follow;
mod log;
mod objects;
mod publish;
mod roster;
mod trim;

use std::sync::{Arc, Mutex, PoisonError};

pub use connection::{Away, check_files};
pub use follow::{Adrift, Following};
pub use publish::{Publication, random_key};
pub use roster::{MAX_NODES, Notice, Report, Sighting};

use crate::config::FleetSettings;
use crate::store::Store;
use connection::Connection;

/// Hears of new entries and of other nodes. It must not wait.
pub type Listener = Arc<dyn Fn(Notice) + Send + Sync>;

/// One node's way to the fleet. Every method waits, and any thread may call it.
pub struct Fleet {
    pub settings: FleetSettings,
    store: Store,
    runtime: tokio::runtime::Runtime,
    listener: Option<Listener>,
    connection: Mutex<Option<Arc<Connection>>>,
    /// Held through a catch-up, so that two threads do not fetch the same table.
    progress: Mutex<follow::Progress>,
    /// Held through a publication, so that a node does not race itself.
    publishing: Mutex<()>,
}

impl Fleet {
    /// It connects when it is first used, and again after any failure.
    pub fn new(settings: FleetSettings, store: Store, listener: Option<Listener>) -> std::io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name("nats")
            .enable_all()
            .build()?;
        let (connection, progress, publishing) = Default::default();
        Ok(Self { settings, store, runtime, listener, connection, progress, publishing })
    }

    fn connected<T>(&self, work: impl FnOnce(&Connection) -> anyhow::Result<T>) -> anyhow::Result<T> {
        let mut shared = self.connection.lock().unwrap_or_else(PoisonError::into_inner);
        let connection = match shared.as_ref().filter(|connection| connection.is_open()) {
            Some(connection) => Arc::clone(connection),
            None => {
                *shared = None;
                let opened = Connection::open(&self.settings, self.runtime.handle(), self.listener.clone())?;
                Arc::clone(shared.insert(Arc::new(opened)))
            }
        };
        drop(shared);
        // Another server may do better.
        work(&connection).inspect_err(|error| connection.give_up_if(error.is::<Away>()))
    }
}

impl std::fmt::Debug for Fleet {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.settings.fmt(formatter)
    }
}

fn random() -> anyhow::Result<u64> {
    getrandom::u64().map_err(|error| anyhow::anyhow!("{error}"))
}
