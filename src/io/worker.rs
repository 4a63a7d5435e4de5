//! The worker threads: each is pinned to a core, and owns its sockets, buffers and counters.

use std::io;
use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::eventfd::EventFd;
use nix::unistd::Pid;

use super::clock::{self, Alarm};
use super::latency::Trade;
use super::mail::Letter;
use super::sends::Sends;
use super::socket::SocketPath;
use super::uring::UringPath;
use super::{BATCH, Datapath, IoMode, Latencies, Links, Listener, MAX_SENDS};
use crate::engine::{BranchId, Counter, Counters, Now, Outbox, Packet};

/// A batch of fewer packets is worth letting grow.
const TRICKLE: usize = 16;

/// What a worker does with each batch.
pub trait Service: Send + 'static {
    fn serve<'a>(&mut self, packets: impl Iterator<Item = Packet<'a>>, now: Now, outbox: &mut Outbox);

    /// How long the next packets may be left to gather, judging by the batch just served.
    fn take_batch_wait(&mut self) -> Duration {
        Duration::ZERO
    }

    fn note_undelivered(&mut self, _branch: BranchId, _now: Now, _outbox: &mut Outbox) {}

    /// Does what is due, and returns when to call again.
    fn run_timers(&mut self, _now: Now, _outbox: &mut Outbox) -> Option<u64> {
        None
    }
}

/// What other threads see of a worker.
#[derive(Debug)]
pub struct WorkerHandle {
    pub core: usize,
    pub counters: Arc<Counters>,
    wake: Arc<EventFd>,
    /// Set after either of the next two changes, so that a busy worker checks only one flag.
    attention: AtomicBool,
    stop: AtomicBool,
    latencies: Trade,
}

impl WorkerHandle {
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

#[derive(Debug)]
pub struct Workers {
    /// The datapath in use.
    pub mode: IoMode,
    /// Why `auto` did not get io_uring.
    pub fallback_reason: Option<io::Error>,
    pub handles: Vec<Arc<WorkerHandle>>,
    threads: Vec<JoinHandle<io::Result<()>>>,
}

impl Workers {
    /// Starts a worker for each of the links' mailboxes, and returns once all are ready.
    pub fn start<S: Service>(
        listeners: &[Listener],
        links: &Arc<Links>,
        wanted: IoMode,
        mut service: impl FnMut(usize, Arc<Counters>) -> S,
    ) -> io::Result<Self> {
        let mut start = |mode| Self::start_on(listeners, links, mode, &mut service);
        match wanted {
            IoMode::Xdp => Err(io::Error::other("this version has no AF_XDP datapath; use auto, uring or socket")),
            IoMode::Socket => start(IoMode::Socket),
            IoMode::Uring => start(IoMode::Uring).map_err(|error| {
                io::Error::other(format!(
                    "io_uring is not available: {error}; it needs Linux 6.1, kernel.io_uring_disabled = 0 and no \
                     seccomp filter against it, or use --io socket"
                ))
            }),
            IoMode::Auto => start(IoMode::Uring).or_else(|reason| {
                let mut workers = start(IoMode::Socket)?;
                workers.fallback_reason = Some(reason);
                Ok(workers)
            }),
        }
    }

    fn start_on<S: Service>(
        listeners: &[Listener],
        links: &Arc<Links>,
        mode: IoMode,
        service: &mut impl FnMut(usize, Arc<Counters>) -> S,
    ) -> io::Result<Self> {
        let allowed = sched_getaffinity(Pid::from_raw(0))?;
        let cores = (0..CpuSet::count()).filter(move |&core| allowed.is_set(core).unwrap_or(false));
        let mut workers = Self { mode, fallback_reason: None, handles: Vec::new(), threads: Vec::new() };
        for (index, (core, mailbox)) in cores.cycle().zip(links.mail.0.iter()).enumerate() {
            let handle = Arc::new(WorkerHandle {
                core,
                counters: Arc::default(),
                wake: Arc::clone(&mailbox.wake),
                attention: AtomicBool::new(false),
                stop: AtomicBool::new(false),
                latencies: Trade::default(),
            });
            let sockets =
                listeners.iter().filter_map(|listener| listener.sockets.get(index).cloned()).collect();
            let may_share = listeners.iter().all(|listener| listener.may_share_sends);
            let (ready, is_ready) = mpsc::sync_channel(1);
            let worker = Worker {
                index,
                links: Arc::clone(links),
                service: service(index, Arc::clone(&handle.counters)),
                handle: Arc::clone(&handle),
                ready,
            };
            let thread = thread::Builder::new()
                .name(format!("worker-{index}"))
                .spawn(move || worker.main(mode, sockets, may_share))?;
            workers.handles.push(handle);
            workers.threads.push(thread);
            if is_ready.recv().is_err() {
                return Err(workers
                    .stop()
                    .err()
                    .unwrap_or_else(|| io::Error::other("a worker ended as it started")));
            }
        }
        Ok(workers)
    }

    /// Whether a worker has ended without being told to; [`Self::stop`] gives the reason.
    pub fn has_failed(&self) -> bool {
        self.threads.iter().any(JoinHandle::is_finished)
    }

    /// Has each worker send the answers that it holds, and waits for all to end.
    pub fn stop(&mut self) -> io::Result<()> {
        for handle in &self.handles {
            handle.stop.store(true, Ordering::SeqCst);
            handle.alert();
        }
        let ends: Vec<_> = self.threads.drain(..).map(JoinHandle::join).collect();
        ends.into_iter()
            .try_for_each(|end| end.unwrap_or_else(|_| Err(io::Error::other("a worker panicked"))))
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        let _ = self.stop();
    }
}

struct Worker<S> {
    index: usize,
    links: Arc<Links>,
    service: S,
    handle: Arc<WorkerHandle>,
    ready: mpsc::SyncSender<()>,
}

impl<S: Service> Worker<S> {
    fn main(self, mode: IoMode, sockets: Vec<Arc<UdpSocket>>, may_share: bool) -> io::Result<()> {
        // Pinned before anything is allocated, so that its memory is on the core's own node.
        pin(self.handle.core);
        let (wake, alarm, sends) = (Arc::clone(&self.handle.wake), Alarm::new()?, Sends::new(may_share));
        match mode {
            IoMode::Uring => self.run(UringPath::new(&sockets, &wake, alarm.descriptor(), sends)?, alarm),
            _ => self.run(SocketPath::new(sockets, wake, alarm.descriptor(), sends), alarm),
        }
    }

    fn run(mut self, mut datapath: impl Datapath, mut alarm: Alarm) -> io::Result<()> {
        let (mut outbox, mut latencies) = (Outbox::new(MAX_SENDS), Latencies::default());
        let handle = Arc::clone(&self.handle);
        let mut previous_turn_ns = 0;
        let _ = self.ready.send(());
        loop {
            let now = clock::now();
            let mut served = 0;
            self.service.serve(datapath.packets().inspect(|_| served += 1), now, &mut outbox);
            self.links.mail.deliver(&mut outbox, &handle.counters);
            // One that there is no room for is left to its timer.
            for branch in datapath.take_undelivered() {
                if outbox.has_room() {
                    self.service.note_undelivered(branch, now, &mut outbox);
                }
            }
            alarm.wake_by(self.service.run_timers(now, &mut outbox), now)?;
            served += self.read_mail(now, &mut outbox, &mut alarm)?;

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
                if handle.stop.load(Ordering::SeqCst) {
                    return datapath.flush(&outbox, &handle.counters);
                }
            }
            // Waking costs more than a message does. With a steady trickle, one wake-up can serve many.
            let wait = self.service.take_batch_wait();
            let since_previous_turn =
                now.unix_ns.abs_diff(std::mem::replace(&mut previous_turn_ns, now.unix_ns));
            if served < TRICKLE && Duration::from_nanos(since_previous_turn) < 2 * wait {
                datapath.flush(&outbox, &handle.counters)?;
                outbox.clear();
                thread::sleep(wait);
            }
            datapath.exchange(&outbox, &handle.counters)?;
            outbox.clear();
        }
    }

    /// Returns how many letters were waiting.
    #[inline]
    fn read_mail(&mut self, now: Now, outbox: &mut Outbox, alarm: &mut Alarm) -> io::Result<usize> {
        let mailbox = &self.links.mail.0[self.index];
        let waiting = mailbox.letters.len();
        if waiting == 0 {
            return Ok(0);
        }
        for _ in 0..2 * BATCH {
            match outbox.has_room().then(|| mailbox.letters.pop()).flatten().as_deref() {
                Some(Letter::Packet(owned)) => {
                    self.service.serve(std::iter::once(owned.packet()), now, outbox)
                }
                Some(Letter::Undelivered(branch)) => self.service.note_undelivered(*branch, now, outbox),
                None => break,
            }
        }
        if !mailbox.letters.is_empty() {
            mailbox.ring();
        }
        // They may have set timers.
        alarm.wake_by(self.service.run_timers(now, outbox), now).map(|()| waiting)
    }
}

pub(super) fn pin(core: usize) {
    let mut only = CpuSet::new();
    if let Err(error) = only.set(core).and_then(|()| sched_setaffinity(Pid::from_raw(0), &only)) {
        tracing::warn!("cannot pin a thread to core {core}: {error}");
    }
}

/// Has the calling thread run only when its core has nothing else to do.
pub fn lower_priority() {
    // SAFETY: a `sched_param` of zeros is valid, and is what this policy needs. Failing leaves the priority as it was.
    unsafe {
        libc::sched_setscheduler(0, libc::SCHED_IDLE, &std::mem::zeroed());
    }
}
