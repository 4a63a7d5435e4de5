//! One node's client of the fleet, which connects to NATS on demand.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use parking_lot::Mutex;

use super::connection::Connection;
use super::dial::Dialler;
use super::notices::Listener;
use super::unreachable::Unreachable;
use crate::config::FleetSettings;
use crate::store::Store;

#[derive(Debug, Default)]
pub(super) struct Progress {
    /// When the log was created, where it ended, and the identity of our table, the last time that the two agreed.
    pub settled: Option<(i128, (u64, i128), Option<u64>)>,
}

/// Every method blocks, and any thread may call it.
pub struct Fleet {
    pub settings: FleetSettings,
    pub(super) store: Store,
    runtime: tokio::runtime::Runtime,
    listener: Option<Listener>,
    dialler: Arc<Dialler>,
    /// Those of the log, when it was last followed; 0 before that.
    pub replicas: AtomicUsize,
    connection: Mutex<Option<Arc<Connection>>>,
    /// Held through a catch-up, so that two threads do not fetch the same table.
    pub(super) progress: Mutex<Progress>,
    /// Held through a publication, so that a node does not race itself.
    pub(super) publishing: Mutex<()>,
}

impl Fleet {
    /// It connects when it is first used, and again after any failure.
    pub fn new(settings: FleetSettings, store: Store, listener: Option<Listener>) -> std::io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name("nats")
            .enable_all()
            .build()?;
        let (dialler, replicas, connection, progress, publishing) = Default::default();
        Ok(Self { settings, store, runtime, listener, dialler, replicas, connection, progress, publishing })
    }

    pub(super) fn connected<T>(
        &self,
        work: impl FnOnce(&Connection) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        let mut shared = self.connection.lock();
        let connection = match shared.as_ref().filter(|connection| connection.is_open()) {
            Some(connection) => Arc::clone(connection),
            None => {
                *shared = None;
                let opened = Connection::open(
                    &self.settings,
                    (self.runtime.handle(), &self.dialler),
                    self.listener.clone(),
                )?;
                Arc::clone(shared.insert(Arc::new(opened)))
            }
        };
        drop(shared);
        // After a failure the next call connects afresh, perhaps to another server.
        work(&connection).inspect_err(|error| connection.give_up_if(error.is::<Unreachable>()))
    }
}

impl std::fmt::Debug for Fleet {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.settings.fmt(formatter)
    }
}
