//! Which cores the process may use, and how a thread is placed on one.

use std::io;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

/// A core for each of `count` threads, from the mask that the process inherited, wrapping round.
pub fn cores_for(count: usize) -> io::Result<Vec<usize>> {
    let allowed = sched_getaffinity(Pid::from_raw(0))?;
    Ok((0..CpuSet::count())
        .filter(|&core| allowed.is_set(core).unwrap_or(false))
        .cycle()
        .take(count)
        .collect())
}

pub fn pin(core: usize) {
    let mut only = CpuSet::new();
    if let Err(error) = only.set(core).and_then(|()| sched_setaffinity(Pid::from_raw(0), &only)) {
        tracing::warn!("cannot pin a thread to core {core}: {error}");
    }
}

/// Does `work` on a core, so that the memory that it touches comes from that core's node.
pub fn on_core<T>(core: usize, work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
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
