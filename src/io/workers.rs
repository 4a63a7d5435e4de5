//! Starts and stops the workers, on the datapath that was asked for or the best that the host allows.

use std::io;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::affinity::Cores;
use super::worker::{Worker, WorkerHandle};
use super::xdp::{KeptPrograms, Modes, WorkerQueues, Xdp};
use super::{Backend, Links, Listener, Service, Sockets};
use crate::engine::Counters;

/// How the workers get their packets.
#[derive(Debug, Default)]
pub struct IoSettings {
    /// `None` is the fastest that works.
    pub backend: Option<Backend>,
    /// For AF_XDP.
    pub interfaces: Vec<String>,
    pub may_zero_copy: bool,
    pub kept_programs: KeptPrograms,
    /// How long a worker looks for the next packet before it sleeps.
    pub busy_poll: Duration,
    pub dscp: u8,
}

#[derive(Debug)]
pub struct Workers {
    /// The datapath in use.
    pub backend: Backend,
    /// Why `auto` could not use each faster datapath.
    pub passed_over: Vec<io::Error>,
    pub handles: Vec<Arc<WorkerHandle>>,
    pub xdp: Option<Xdp>,
    threads: Vec<JoinHandle<io::Result<()>>>,
    _cores: Cores,
}

impl Workers {
    /// Starts a worker for each of the links' mailboxes, and returns once all are ready.
    pub fn start<S: Service>(
        listeners: &[Listener],
        links: &Arc<Links>,
        mut settings: IoSettings,
        mut service: impl FnMut(usize, Arc<Counters>) -> S,
    ) -> io::Result<Self> {
        listeners.iter().try_for_each(|listener| listener.set_dscp(settings.dscp))?;
        let (asked, has_interfaces) = (settings.backend, !settings.interfaces.is_empty());
        let mut start = |backend| {
            Self::start_on(listeners, links, backend, &mut settings, &mut service)
                .map_err(|error| explain(backend, error))
        };
        if let Some(backend) = asked {
            return start(backend);
        }
        let mut passed_over = Vec::new();
        // Attaching to a NIC can reset it, so that is done only to those that are named.
        for backend in [Backend::Xdp, Backend::Uring].into_iter().skip((!has_interfaces).into()) {
            match start(backend) {
                Ok(workers) => return Ok(workers.after(passed_over)),
                Err(reason) => passed_over.push(reason),
            }
        }
        Ok(start(Backend::Socket)?.after(passed_over))
    }

    fn after(mut self, passed_over: Vec<io::Error>) -> Self {
        self.passed_over = passed_over;
        self
    }

    fn start_on<S: Service>(
        listeners: &[Listener],
        links: &Arc<Links>,
        backend: Backend,
        settings: &mut IoSettings,
        service: &mut impl FnMut(usize, Arc<Counters>) -> S,
    ) -> io::Result<Self> {
        let (claimed, kept) =
            (Cores::choose(links.mail.0.len())?, std::mem::take(&mut settings.kept_programs));
        let cores = claimed.of_workers.clone();
        let modes = Modes { zero_copy: settings.may_zero_copy, generic: settings.backend.is_some() };
        let (xdp, queues) = match backend {
            Backend::Xdp => Xdp::start(&settings.interfaces, modes, kept, listeners, &cores)
                .map(|(xdp, queues)| (Some(xdp), queues))?,
            _ => (None, Vec::new()),
        };
        let mut queues = queues.into_iter().map(|queues| queues.marking(settings.dscp));
        let mut workers = Self {
            backend,
            passed_over: Vec::new(),
            handles: Vec::new(),
            xdp,
            threads: Vec::new(),
            _cores: claimed,
        };
        for (index, (core, mailbox)) in cores.into_iter().zip(links.mail.0.iter()).enumerate() {
            let handle = Arc::new(WorkerHandle::new(core, Arc::clone(&mailbox.wake)));
            let (ready, is_ready) = mpsc::sync_channel(1);
            let worker = Worker {
                index,
                links: Arc::clone(links),
                service: service(index, Arc::clone(&handle.counters)),
                handle: Arc::clone(&handle),
                busy_poll: settings.busy_poll,
                ready,
            };
            let (sockets, queues): (_, Option<WorkerQueues>) = (Sockets::of(listeners, index), queues.next());
            let thread = thread::Builder::new()
                .name(format!("worker-{index}"))
                .spawn(move || worker.main(backend, sockets, queues))?;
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

    /// Has each worker answer what it has taken, and waits for all to end.
    pub fn stop(&mut self) -> io::Result<()> {
        let steering = self.xdp.iter_mut().try_for_each(Xdp::stop_steering);
        self.handles.iter().for_each(|handle| handle.stop());
        let ends: Vec<_> = self.threads.drain(..).map(JoinHandle::join).collect();
        self.xdp = None;
        steering?;
        ends.into_iter()
            .try_for_each(|end| end.unwrap_or_else(|_| Err(io::Error::other("a worker panicked"))))
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        let _ = self.stop();
    }
}

fn explain(backend: Backend, error: io::Error) -> io::Error {
    match backend {
        Backend::Xdp => io::Error::other(format!("AF_XDP is not available: {error}")),
        Backend::Uring => io::Error::other(format!(
            "io_uring is not available: {error}; it needs Linux 6.1, kernel.io_uring_disabled = 0 and no \
             seccomp filter against it, or use --io socket"
        )),
        _ => error,
    }
}
