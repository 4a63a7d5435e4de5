//! The sockets that a service manager has passed to this process.

use std::collections::HashMap;
use std::io;
use std::os::fd::{FromRawFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};

/// By name. Only the first call gets any.
pub fn take_inherited() -> io::Result<HashMap<String, OwnedFd>> {
    static IS_TAKEN: AtomicBool = AtomicBool::new(false);
    if IS_TAKEN.swap(true, Ordering::SeqCst) {
        return Ok(HashMap::new());
    }
    // SAFETY: the manager has opened these for this process, the crate has checked that they are open, and the
    // flag above gives each one owner.
    Ok(sd_notify::listen_fds_with_names()?
        .map(|(descriptor, name)| (name, unsafe { OwnedFd::from_raw_fd(descriptor) }))
        .collect())
}
