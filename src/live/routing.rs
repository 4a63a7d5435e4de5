//! The pointer that workers read once for each batch, and its atomic replacement.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::{ArcSwap, Guard};
use parking_lot::Mutex;

use crate::io::Tls;
use crate::route::{Policy, Routing};

/// Clones share the pointer.
#[derive(Clone, Debug)]
pub struct LiveRouting {
    routing: Arc<ArcSwap<Routing>>,
    tls: Arc<ArcSwap<Tls>>,
    /// Held through an update, so that two threads cannot overwrite each other's change.
    updating: Arc<Mutex<()>>,
}

impl LiveRouting {
    pub fn new(routing: Routing) -> Self {
        let (tls, updating) = Default::default();
        Self { routing: Arc::new(ArcSwap::from_pointee(routing)), tls, updating }
    }

    /// For one batch only, since an update waits until it is dropped. It takes no lock and touches no shared count.
    #[inline]
    pub fn borrow(&self) -> Guard<Arc<Routing>> {
        self.routing.load()
    }

    /// A copy that can be kept without holding up an update.
    pub fn current(&self) -> Routing {
        Routing::clone(&self.routing.load())
    }

    pub fn policy(&self) -> Arc<Policy> {
        Arc::clone(&self.routing.load().policy)
    }

    pub fn tls(&self) -> Tls {
        Tls::clone(&self.tls.load())
    }

    /// For new connections; open ones keep the certificates that they started with.
    pub fn replace_tls(&self, tls: Tls) {
        self.tls.store(Arc::new(tls));
    }

    /// Swaps in a changed copy, and returns once no worker answers from the old one. Workers never wait, and
    /// the old table's files are unmapped here and not on a worker.
    pub fn update(&self, change: impl FnOnce(&mut Routing)) {
        let _updating = self.updating.lock();
        let mut new = self.current();
        change(&mut new);
        let mut old = self.routing.swap(Arc::new(new));
        // A worker holds it for one batch at most, and not while it sleeps.
        while let Err(shared) = Arc::try_unwrap(old) {
            old = shared;
            std::thread::sleep(Duration::from_micros(50));
        }
    }
}
