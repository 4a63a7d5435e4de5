//! One worker: a thread that is pinned to a core, and owns its sockets, buffers and counters.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::eventfd::EventFd;

use super::affinity::{Core, pin};
use super::clock::{self, Alarm};
use super::latency::HistogramSwap;
use super::mail::Delivery;
use super::send_buffers::SendBuffers;
use super::socket::SocketPath;
use super::uring::UringPath;
use super::xdp::{WorkerQueues, XdpPath};
use super::{BATCH, Backend, Datapath, Latencies, Links, MAX_SENDS, Service, Sockets};
use crate::engine::{Counter, Counters, Now, Outbox};

/// A batch of fewer packets is worth letting grow.
const TRICKLE: usize = 16;

/// What other threads see of a worker.
#[derive(Debug)]
pub struct WorkerHandle {
    pub core: Core,
    pub counters: Arc<Counters>,
    wake: Arc<EventFd>,
    /// Set after either of the next two changes, so that a busy worker checks only one flag.
    attention: AtomicBool,
    stop: AtomicBool,
    latencies: HistogramSwap,
    alerts_handled: AtomicU64,
}

impl WorkerHandle {
    pub(super) fn new(core: Core, wake: Arc<EventFd>) -> Self {
        let (attention, stop, alerts_handled) = Default::default();
        Self {
            core,
            counters: Arc::default(),
            wake,
            attention,
            stop,
            alerts_handled,
            latencies: HistogramSwap::default(),
        }
    }

    pub(super) fn stop(&self) {
        self.stop.store(true, Ordering::SeqCst);
        self.alert();
    }

    pub fn is_stopping(&self) -> bool {
        self.stop.load(Ordering::SeqCst)
    }

    /// It rises after each [`Self::alert`], unless the worker is stuck.
    pub fn alerts_handled(&self) -> u64 {
        self.alerts_handled.load(Ordering::Relaxed)
    }

    /// Adds the latencies since the last call to `total`. A worker that is too busy to hand
    /// them over in time has them counted by the next call.
    pub fn collect_latencies(&self, total: &mut Latencies) {
        if let Some(mut spare) = self.latencies.filled.pop() {
            total.absorb(&mut spare);
            self.latencies.empty.force_push(spare);
            self.alert();
        }
        let deadline = Instant::now() + Duration::from_millis(100);
        while self.latencies.filled.is_empty() && Instant::now() < deadline {
            thread::sleep(Duration::from_micros(100));
        }
        if let Some(mut filled) = self.latencies.filled.pop() {
            total.absorb(&mut filled);
            self.latencies.filled.force_push(filled);
        }
    }

    /// Has the worker look at its timers and the configuration.
    pub fn alert(&self) {
        self.attention.store(true, Ordering::SeqCst);
        // It fails only when the count is about to overflow, and the worker is then awake anyway.
        let _ = self.wake.write(1);
    }
}

pub(super) struct Worker<S> {
    pub index: usize,
    pub links: Arc<Links>,
    pub service: S,
    pub handle: Arc<WorkerHandle>,
    pub busy_poll: Duration,
    pub ready: mpsc::SyncSender<()>,
}

impl<S: Service> Worker<S> {
    pub fn main(self, backend: Backend, sockets: Sockets, queues: Option<WorkerQueues>) -> io::Result<()> {
        // Pinned before anything is allocated, so that its memory is on the core's own node.
        pin(self.handle.core);
        let (wake, alarm) = (Arc::clone(&self.handle.wake), Alarm::new()?);
        let buffers = SendBuffers::of(&sockets);
        if backend == Backend::Uring {
            return self.run(UringPath::new(&sockets, &wake, alarm.descriptor())?, alarm, buffers);
        }
        let sockets = SocketPath::new(sockets, Some((wake, alarm.descriptor())));
        match queues {
            Some(queues) => self.run(XdpPath::new(queues, sockets), alarm, buffers),
            None => self.run(sockets, alarm, buffers),
        }
    }

    fn run(
        mut self,
        mut datapath: impl Datapath,
        mut alarm: Alarm,
        mut buffers: SendBuffers,
    ) -> io::Result<()> {
        let (mut outbox, mut latencies) = (Outbox::new(MAX_SENDS), Latencies::default());
        let handle = Arc::clone(&self.handle);
        let (mut previous_turn_ns, mut is_stopping) = (0, false);
        let _ = self.ready.send(());
        loop {
            let now = clock::now();
            buffers.review(&mut outbox);
            let mut served = datapath.batch_size();
            self.service.serve(datapath.packets(), now, &mut outbox);
            self.links.mail.deliver(&mut outbox, &handle.counters);
            // If the outbox has no room, the transaction's timer will notice the failure.
            for branch in datapath.take_undelivered() {
                if outbox.has_room() {
                    self.service.note_undelivered(branch, now, &mut outbox);
                }
            }
            alarm.wake_by(self.service.run_timers(now, &mut outbox), now)?;
            served += self.read_mail(now, &mut outbox, &mut alarm)?;

            buffers.note_sending(&outbox);
            let answered_ns = clock::unix_ns();
            for message in outbox.messages() {
                let envelope = &message.envelope;
                if envelope.arrived_ns != 0 {
                    latencies.record(answered_ns.saturating_sub(envelope.arrived_ns));
                }
                if envelope.local.transport.is_stream()
                    && !self.links.send(envelope, outbox.bytes_of(message))
                {
                    handle.counters.add(Counter::SendFailed, 1);
                }
            }
            if handle.attention.load(Ordering::Relaxed) && handle.attention.swap(false, Ordering::SeqCst) {
                handle.latencies.serve(&mut latencies);
                handle.alerts_handled.fetch_add(1, Ordering::Relaxed);
                if handle.is_stopping() && !std::mem::replace(&mut is_stopping, true) {
                    datapath.stop_receiving()?;
                }
            }
            if is_stopping {
                datapath.exchange(&outbox, false, &handle.counters)?;
                outbox.clear();
                if datapath.batch_size() == 0 {
                    return Ok(());
                }
                continue;
            }
            // A wake-up costs more than a message does, so under a light steady load a short sleep lets one serve many.
            let wait = self.service.take_batch_wait();
            let since_previous_turn =
                now.unix_ns.abs_diff(std::mem::replace(&mut previous_turn_ns, now.unix_ns));
            if served < TRICKLE && Duration::from_nanos(since_previous_turn) < 2 * wait {
                datapath.flush(&outbox, &handle.counters)?;
                outbox.clear();
                thread::sleep(wait);
            }
            datapath.exchange(&outbox, self.busy_poll.is_zero(), &handle.counters)?;
            outbox.clear();
            if !self.busy_poll.is_zero() {
                self.poll(&mut datapath, &outbox, &alarm)?;
            }
        }
    }

    /// Looks for work without sleeping until `busy_poll` has passed, and counts the time that it found none.
    fn poll(&self, datapath: &mut impl Datapath, empty: &Outbox, alarm: &Alarm) -> io::Result<()> {
        let (counters, queue) = (&self.handle.counters, &self.links.mail.0[self.index].queue);
        let started_ns = clock::monotonic_ns();
        let (mut now_ns, mut may_sleep) = (started_ns, false);
        while !may_sleep
            && !datapath.has_work()
            && queue.is_empty()
            && !self.handle.attention.load(Ordering::Relaxed)
        {
            now_ns = clock::monotonic_ns();
            if alarm.has_rung(now_ns / 1_000_000) {
                break;
            }
            may_sleep = Duration::from_nanos(now_ns - started_ns) >= self.busy_poll;
            datapath.exchange(empty, may_sleep, counters)?;
        }
        counters.add(Counter::IdlePollingNs, now_ns - started_ns);
        Ok(())
    }

    /// Returns how many deliveries were waiting.
    #[inline]
    fn read_mail(&mut self, now: Now, outbox: &mut Outbox, alarm: &mut Alarm) -> io::Result<usize> {
        let mailbox = &self.links.mail.0[self.index];
        let waiting = mailbox.queue.len();
        if waiting == 0 {
            return Ok(0);
        }
        for _ in 0..2 * BATCH {
            match outbox.has_room().then(|| mailbox.queue.pop()).flatten().as_deref() {
                Some(Delivery::Packet(owned)) => {
                    self.service.serve(std::iter::once(owned.packet()), now, outbox)
                }
                Some(Delivery::Undelivered(branch)) => self.service.note_undelivered(*branch, now, outbox),
                Some(Delivery::IcmpError(branch)) => self.service.note_icmp_error(*branch, now, outbox),
                Some(Delivery::Reply(reply)) => self.service.note_reply(reply, now, outbox),
                None => break,
            }
        }
        if !mailbox.queue.is_empty() {
            mailbox.ring();
        }
        // They may have set timers.
        alarm.wake_by(self.service.run_timers(now, outbox), now).map(|()| waiting)
    }
}
