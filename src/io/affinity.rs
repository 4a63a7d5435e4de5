//! Which cores the process may use, and how a thread is placed on one.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

/// Where a thread is pinned. `None` leaves it to the scheduler.
pub type Core = Option<usize>;

/// A core for each of a router's workers.
#[derive(Debug)]
pub struct Cores {
    pub of_workers: Vec<Core>,
    /// A name for each core, by which the host's other routers see that it is taken. The kernel frees them when we end.
    _claims: Vec<UnixDatagram>,
}

impl Cores {
    /// From the mask that the process inherited, wrapping round. Cores that another router has come last.
    pub fn choose(workers: usize) -> io::Result<Self> {
        let mask = sched_getaffinity(Pid::from_raw(0))?;
        let allowed: Vec<usize> =
            (0..CpuSet::count()).filter(|&core| mask.is_set(core).unwrap_or(false)).collect();
        // Under a CPU quota the cores are shared with containers that we cannot see, which would all choose the same.
        if std::thread::available_parallelism().is_ok_and(|quota| quota.get() < allowed.len()) {
            return Ok(Self { of_workers: vec![None; workers], _claims: Vec::new() });
        }
        let claim = |&core: &usize| {
            let name = SocketAddr::from_abstract_name(format!("portway/core/{core}")).ok()?;
            Some((core, UnixDatagram::bind_addr(&name).ok()?))
        };
        let (free, claims): (Vec<usize>, _) = allowed.iter().filter_map(claim).take(workers).unzip();
        let taken = allowed.iter().filter(|core| !free.contains(core));
        let of_workers = free.iter().chain(taken).cycle().take(workers).copied().map(Some).collect();
        Ok(Self { of_workers, _claims: claims })
    }
}

pub fn pin(core: Core) {
    let Some(core) = core else { return };
    let mut only = CpuSet::new();
    if let Err(error) = only.set(core).and_then(|()| sched_setaffinity(Pid::from_raw(0), &only)) {
        tracing::warn!("cannot pin a thread to core {core}: {error}");
    }
}

/// Does `work` on a core, so that the memory that it touches comes from that core's node.
pub fn on_core<T>(core: Core, work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    let allowed = sched_getaffinity(Pid::from_raw(0))?;
    pin(core);
    let result = work();
    sched_setaffinity(Pid::from_raw(0), &allowed)?;
    result
}

/// Has the calling thread run only when its core has nothing else to do.
pub fn lower_priority() {
    // SAFETY: a `sched_param` of zeros is valid, and is what this policy needs. Failing leaves the priority as it was.
    unsafe {
        libc::sched_setscheduler(0, libc::SCHED_IDLE, &std::mem::zeroed());
    }
}
