//! The pointer that workers read once for each batch, and its replacement.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;

use crate::engine::{Engine, Outbox, Packet};
use crate::io::Service;
use crate::route::{Numbering, Routing};
use crate::store::Generation;

pub fn numbering(generation: &Generation) -> Numbering {
    Numbering {
        table: generation.table.clone(),
        countries: generation.manifest.census.countries.keys().copied().collect(),
    }
}

#[derive(Clone, Debug)]
pub struct Live(Arc<ArcSwap<Routing>>);

impl Live {
    pub fn new(routing: Routing) -> Self {
        Self(Arc::new(ArcSwap::from_pointee(routing)))
    }

    /// Returns once no worker answers from the old routing. Workers never wait, and the
    /// old files are unmapped here and not on one of them.
    pub fn replace(&self, routing: Routing) {
        let mut old = self.0.swap(Arc::new(routing));
        // A worker holds it for one batch at most, and not while it sleeps.
        while let Err(shared) = Arc::try_unwrap(old) {
            old = shared;
            std::thread::sleep(Duration::from_micros(50));
        }
    }
}

/// A worker's service: its engine, over whatever is live.
#[derive(Debug)]
pub struct Answering {
    pub live: Live,
    pub engine: Engine,
}

impl Service for Answering {
    #[inline]
    fn serve<'a>(&mut self, packets: impl Iterator<Item = Packet<'a>>, now: Duration, outbox: &mut Outbox) {
        // This marks a slot of the thread's own; it takes no lock and touches no shared count.
        let routing = self.live.0.load();
        for packet in packets {
            self.engine.handle(&routing, &packet, now.as_secs() as i64, outbox);
        }
    }
}
