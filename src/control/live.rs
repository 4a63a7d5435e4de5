//! The pointer that workers read once for each batch, and its replacement.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;

use super::learner::Lessons;
use crate::engine::{BranchId, Counter, Engine, Errand, Now, Outbox, Packet, Reply, look_ahead};
use crate::io::{Service, StreamService, Tls};
use crate::remote::Dipper;
use crate::route::{Numbering, Routing, Transport};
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
}

impl Live {
    pub fn new(routing: Routing) -> Self {
        Self { routing: Arc::new(ArcSwap::from_pointee(routing)), tls: Arc::default() }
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

/// A worker's service: its engine, over whatever is live.
#[derive(Debug)]
pub struct Answering {
    pub live: Live,
    pub engine: Engine,
    /// Without these, a remote dip fails at once and nothing is learned.
    pub errands: Option<Errands>,
}

/// Who runs an engine's errands.
#[derive(Debug)]
pub struct Errands {
    pub dipper: Dipper,
    pub lessons: Lessons,
    /// The worker that replies go to.
    pub worker: usize,
}

impl Answering {
    #[inline]
    fn run_errands(&mut self, routing: &Routing, now: Now, outbox: &mut Outbox) {
        while outbox.has_errands() {
            outbox
                .take_errands()
                .into_iter()
                .for_each(|errand| self.run_errand(errand, routing, now, outbox));
        }
    }

    #[cold]
    fn run_errand(&mut self, errand: Errand, routing: &Routing, now: Now, outbox: &mut Outbox) {
        let refused = match (errand, &self.errands) {
            (Errand::Ask(question), Some(errands)) => errands.dipper.ask(errands.worker, question),
            (Errand::Ask(question), None) => Some(question.waiter),
            (Errand::Learn(lesson), errands) => {
                let is_taken = errands.as_ref().is_some_and(|errands| errands.lessons.add(lesson));
                return self.engine.counters().add(Counter::LessonDropped, (!is_taken).into());
            }
        };
        if let Some(waiter) = refused {
            self.engine.counters().add(Counter::TooManyWaiting, 1);
            self.engine.handle_reply(routing, &Reply { waiter, answer: None }, now, outbox);
        }
    }
}

impl Service for Answering {
    #[inline]
    fn serve<'a>(
        &mut self,
        packets: impl Iterator<Item = Packet<'a>> + Clone,
        now: Now,
        outbox: &mut Outbox,
    ) {
        // This marks a slot of the thread's own; it takes no lock and touches no shared count.
        let routing = self.live.routing.load();
        look_ahead(&routing, packets.clone());
        for packet in packets {
            self.engine.handle(&routing, &packet, now, outbox);
        }
        self.run_errands(&routing, now, outbox);
    }

    fn note_reply(&mut self, reply: &Reply, now: Now, outbox: &mut Outbox) {
        let routing = self.live.routing.load();
        self.engine.handle_reply(&routing, reply, now, outbox);
        self.run_errands(&routing, now, outbox);
    }

    fn take_batch_wait(&mut self) -> Duration {
        self.engine.take_batch_wait()
    }

    fn note_undelivered(&mut self, branch: BranchId, now: Now, outbox: &mut Outbox) {
        self.engine.handle_transport_error(&self.live.routing.load(), branch, now, outbox);
    }

    #[inline]
    fn run_timers(&mut self, now: Now, outbox: &mut Outbox) -> Option<u64> {
        self.engine.handle_timers(&self.live.routing.load(), now, outbox)
    }
}

impl StreamService for Answering {
    fn admits(&self, source: SocketAddr) -> bool {
        let routing = self.live.routing.load();
        routing.policy.peers.sender(source).or_else(|| routing.next_hop_at(source, Transport::Tcp)).is_some()
    }

    fn tls(&self) -> Tls {
        Tls::clone(&self.live.tls.load())
    }

    fn server_name(&self, address: SocketAddr) -> Option<String> {
        let routing = self.live.routing.load();
        let hop = routing.hops.at(address).iter().find(|hop| hop.flow.transport == Transport::Tls)?;
        hop.target.address().is_none().then(|| hop.target.host().to_owned())
    }
}
