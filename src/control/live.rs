//! The pointer that workers read once for each batch, and its replacement.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::{ArcSwap, Guard};

use super::watch::Taps;
use crate::io::Tls;
use crate::route::{Numbering, Routing};
use crate::store::Generation;

pub fn numbering(generation: &Generation) -> Numbering {
    Numbering {
        table: generation.table.clone(),
        countries: generation.manifest.census.countries.keys().copied().collect(),
        generation: generation.number(),
    }
}

#[derive(Clone, Debug)]
pub struct Live {
    routing: Arc<ArcSwap<Routing>>,
    tls: Arc<ArcSwap<Tls>>,
    pub taps: Taps,
}

impl Live {
    pub fn new(routing: Routing) -> Self {
        Self { routing: Arc::new(ArcSwap::from_pointee(routing)), tls: Arc::default(), taps: Taps::default() }
    }

    /// For one batch. It marks a slot of the thread's own, and takes no lock and touches no shared count.
    #[inline]
    pub(super) fn borrow(&self) -> Guard<Arc<Routing>> {
        self.routing.load()
    }

    /// A copy that can be kept without holding up a swap.
    pub fn routing(&self) -> Routing {
        Routing::clone(&self.routing.load())
    }

    pub fn tls(&self) -> Tls {
        Tls::clone(&self.tls.load())
    }

    /// For new connections; those that are open keep what they have.
    pub fn replace_tls(&self, tls: Tls) {
        self.tls.store(Arc::new(tls));
    }

    /// Returns once no worker answers from the old routing. Workers never wait, and the
    /// old files are unmapped here and not on one of them.
    pub fn replace(&self, routing: Routing) {
        let mut old = self.routing.swap(Arc::new(routing));
        // A worker holds it for one batch at most, and not while it sleeps.
        while let Err(shared) = Arc::try_unwrap(old) {
            old = shared;
            std::thread::sleep(Duration::from_micros(50));
        }
    }
}
