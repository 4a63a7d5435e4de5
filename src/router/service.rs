//! What a worker or a stream thread does with its packets: its engine, over whatever is live.

use std::net::SocketAddr;
use std::time::Duration;

use crate::engine::{BranchId, Counter, Engine, Now, Outbox, Packet, Reply, Task, look_ahead};
use crate::feeds::LearnedPorts;
use crate::io::{Service, StreamService, Tls};
use crate::live::LiveRouting;
use crate::remote::DipClient;
use crate::route::{Routing, Transport};
use crate::watch::{Recorder, Tapping, Taps};

#[derive(Debug)]
pub struct WorkerService {
    live: LiveRouting,
    taps: Taps,
    engine: Engine,
    helpers: Option<Helpers>,
    /// The calls that traces follow.
    followed: Vec<u64>,
}

/// The threads that do what an engine leaves in its outbox.
#[derive(Debug)]
pub struct Helpers {
    pub dip_client: DipClient,
    pub learned_ports: LearnedPorts,
    pub recorder: Recorder,
    pub taps: Taps,
    /// The worker that replies go to.
    pub worker: usize,
}

impl WorkerService {
    /// Without helpers, a remote dip fails at once, and nothing is learned, recorded or traced.
    pub fn new(live: LiveRouting, engine: Engine, helpers: Option<Helpers>) -> Self {
        let taps = helpers.as_ref().map(|helpers| helpers.taps.clone()).unwrap_or_default();
        Self { live, taps, engine, helpers, followed: Vec::new() }
    }

    /// Runs `work` on the engine, and then passes on the tasks and call records that it left in the outbox.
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
        while outbox.has_tasks() {
            outbox.take_tasks().into_iter().for_each(|task| self.run_task(task, routing, now, outbox));
        }
        if outbox.records.count > 0 {
            if let Some(helpers) = &mut self.helpers {
                helpers.recorder.take(&outbox.records, self.engine.counters());
            }
            outbox.records.clear();
        }
    }

    #[cold]
    fn run_task(&mut self, task: Task, routing: &Routing, now: Now, outbox: &mut Outbox) {
        let refused = match (task, &self.helpers) {
            (Task::Ask(question), Some(helpers)) => helpers.dip_client.ask(helpers.worker, question),
            (Task::Ask(question), None) => Some(question.waiter),
            (Task::Learn(port), helpers) => {
                let is_taken = helpers.as_ref().is_some_and(|helpers| helpers.learned_ports.add(port));
                return self.engine.counters().add(Counter::NotLearned, (!is_taken).into());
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
        // A packet that was handed to another worker is tapped there.
        if outbox.count_handed_over() == handed_over {
            self.tap(&routing, now, |tapping| {
                tapping.received(packet, outcome);
                tapping.sent(outbox, earlier);
            });
        }
    }

    #[inline]
    fn tap(&mut self, routing: &Routing, now: Now, copy: impl FnOnce(&mut Tapping)) {
        let taps = self.taps.load();
        if !taps.is_empty() {
            let addresses = self.engine.addresses();
            copy(&mut Tapping { taps: &taps, routing, addresses, now, followed: &mut self.followed });
        }
    }
}

impl Service for WorkerService {
    #[inline]
    fn serve<'a>(
        &mut self,
        packets: impl Iterator<Item = Packet<'a>> + Clone,
        now: Now,
        outbox: &mut Outbox,
    ) {
        if !self.taps.load().is_empty() {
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

    fn note_icmp_error(&mut self, branch: BranchId, now: Now, outbox: &mut Outbox) {
        self.run(now, outbox, |engine, routing, outbox| {
            engine.handle_icmp_error(routing, branch, now, outbox)
        });
    }

    #[inline]
    fn run_timers(&mut self, now: Now, outbox: &mut Outbox) -> Option<u64> {
        self.run(now, outbox, |engine, routing, outbox| engine.handle_timers(routing, now, outbox))
    }
}

impl StreamService for WorkerService {
    fn admits(&self, source: SocketAddr) -> bool {
        let routing = self.live.borrow();
        let is_peer = routing.sender(source).or_else(|| routing.next_hop_at(source)).is_some();
        if !is_peer {
            self.engine.note_stranger(source, crate::io::now());
        }
        is_peer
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
