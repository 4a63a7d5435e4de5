//! What a worker or a stream thread does with its packets: its engine, over whatever is live.

use std::net::SocketAddr;
use std::time::Duration;

use super::learner::Lessons;
use super::live::Live;
use super::watch::{Recorder, Tapping};
use crate::engine::{BranchId, Counter, Engine, Errand, Now, Outbox, Packet, Reply, look_ahead};
use crate::io::{Service, StreamService, Tls};
use crate::remote::Dipper;
use crate::route::{Routing, Transport};

#[derive(Debug)]
pub struct Answering {
    live: Live,
    engine: Engine,
    helpers: Option<Helpers>,
    /// The calls that traces follow.
    followed: Vec<u64>,
}

/// The threads that do what an engine leaves in its outbox.
#[derive(Debug)]
pub struct Helpers {
    pub dipper: Dipper,
    pub lessons: Lessons,
    pub recorder: Recorder,
    /// The worker that replies go to.
    pub worker: usize,
}

impl Answering {
    /// Without helpers, a remote dip fails at once, and nothing is learned or recorded.
    pub fn new(live: Live, engine: Engine, helpers: Option<Helpers>) -> Self {
        Self { live, engine, helpers, followed: Vec::new() }
    }

    /// Has the engine do something, and sees to all that it leaves behind other than messages.
    #[inline(always)]
    fn run<T>(
        &mut self,
        now: Now,
        outbox: &mut Outbox,
        work: impl FnOnce(&mut Engine, &Routing, &mut Outbox) -> T,
    ) -> T {
        let (routing, earlier) = (self.live.borrow(), outbox.messages().len());
        let result = work(&mut self.engine, &routing, outbox);
        self.follow_up(&routing, now, outbox);
        if outbox.messages().len() > earlier {
            self.tap(&routing, now, |tapping| tapping.sent(outbox, earlier));
        }
        result
    }

    #[inline]
    fn follow_up(&mut self, routing: &Routing, now: Now, outbox: &mut Outbox) {
        while outbox.has_errands() {
            outbox
                .take_errands()
                .into_iter()
                .for_each(|errand| self.run_errand(errand, routing, now, outbox));
        }
        if outbox.records.count > 0 {
            if let Some(helpers) = &mut self.helpers {
                helpers.recorder.take(&outbox.records, self.engine.counters());
            }
            outbox.records.clear();
        }
    }

    #[cold]
    fn run_errand(&mut self, errand: Errand, routing: &Routing, now: Now, outbox: &mut Outbox) {
        let refused = match (errand, &self.helpers) {
            (Errand::Ask(question), Some(helpers)) => helpers.dipper.ask(helpers.worker, question),
            (Errand::Ask(question), None) => Some(question.waiter),
            (Errand::Learn(lesson), helpers) => {
                let is_taken = helpers.as_ref().is_some_and(|helpers| helpers.lessons.add(lesson));
                return self.engine.counters().add(Counter::LessonDropped, (!is_taken).into());
            }
        };
        if let Some(waiter) = refused {
            self.engine.counters().add(Counter::TooManyWaiting, 1);
            self.engine.handle_reply(routing, &Reply { waiter, answer: None }, now, outbox);
        }
    }

    /// One packet at a time, so that each comes before what it gives rise to.
    #[cold]
    fn serve_tapped(&mut self, packet: &Packet, now: Now, outbox: &mut Outbox) {
        let (routing, earlier, handed_over) =
            (self.live.borrow(), outbox.messages().len(), outbox.count_handed_over());
        let outcome = self.engine.handle(&routing, packet, now, outbox);
        self.follow_up(&routing, now, outbox);
        // Otherwise its owner will show it.
        if outbox.count_handed_over() == handed_over {
            self.tap(&routing, now, |tapping| {
                tapping.received(packet, outcome);
                tapping.sent(outbox, earlier);
            });
        }
    }

    #[inline]
    fn tap(&mut self, routing: &Routing, now: Now, copy: impl FnOnce(&mut Tapping)) {
        let taps = self.live.taps.load();
        if !taps.is_empty() {
            let addresses = self.engine.addresses();
            copy(&mut Tapping { taps: &taps, routing, addresses, now, followed: &mut self.followed });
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
        if !self.live.taps.load().is_empty() {
            return packets.for_each(|packet| self.serve_tapped(&packet, now, outbox));
        }
        let routing = self.live.borrow();
        look_ahead(&routing, packets.clone());
        for packet in packets {
            self.engine.handle(&routing, &packet, now, outbox);
        }
        self.follow_up(&routing, now, outbox);
    }

    fn note_reply(&mut self, reply: &Reply, now: Now, outbox: &mut Outbox) {
        self.run(now, outbox, |engine, routing, outbox| engine.handle_reply(routing, reply, now, outbox));
    }

    fn take_batch_wait(&mut self) -> Duration {
        self.engine.take_batch_wait()
    }

    fn note_undelivered(&mut self, branch: BranchId, now: Now, outbox: &mut Outbox) {
        self.run(now, outbox, |engine, routing, outbox| {
            engine.handle_transport_error(routing, branch, now, outbox)
        });
    }

    #[inline]
    fn run_timers(&mut self, now: Now, outbox: &mut Outbox) -> Option<u64> {
        self.run(now, outbox, |engine, routing, outbox| engine.handle_timers(routing, now, outbox))
    }
}

impl StreamService for Answering {
    fn admits(&self, source: SocketAddr) -> bool {
        let routing = self.live.borrow();
        routing.policy.peers.sender(source).or_else(|| routing.next_hop_at(source, Transport::Tcp)).is_some()
    }

    fn tls(&self) -> Tls {
        self.live.tls()
    }

    fn server_name(&self, address: SocketAddr) -> Option<String> {
        let routing = self.live.borrow();
        let hop = routing.hops.at(address).iter().find(|hop| hop.flow.transport == Transport::Tls)?;
        hop.target.address().is_none().then(|| hop.target.host().to_owned())
    }
}
