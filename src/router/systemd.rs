//! What a router tells systemd: readiness, a status line, the watchdog, and the descriptors to keep over a restart.

use std::collections::HashMap;
use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::thread;

use sd_notify::NotifyState;

use crate::io::{KeptPrograms, WorkerHandle};

pub fn notify(state: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(state) {
        tracing::warn!("cannot notify systemd: {error}");
    }
}

/// Other supervisors speak the same protocol, and have neither a status line nor a store.
fn is_systemd() -> bool {
    std::env::var_os("INVOCATION_ID").is_some()
}

/// What `systemctl status` shows.
#[derive(Debug, Default)]
pub struct StatusLine(String);

impl StatusLine {
    pub fn show(&mut self, text: String) {
        if text != self.0 && is_systemd() {
            notify(&[NotifyState::Status(&text)]);
        }
        self.0 = text;
    }
}

/// On a thread of its own, since the main one may be busy for long with a large table.
pub fn start_watchdog(workers: Vec<Arc<WorkerHandle>>) -> io::Result<()> {
    let Some(timeout) = sd_notify::watchdog_enabled() else { return Ok(()) };
    let watch = move || {
        loop {
            let before: Vec<u64> = workers.iter().map(|worker| worker.alerts_handled()).collect();
            // An idle worker makes no progress unless it is woken.
            workers.iter().for_each(|worker| worker.alert());
            thread::sleep(timeout / 4);
            if workers.iter().any(|worker| worker.is_stopping()) {
                return;
            }
            match workers.iter().zip(before).position(|(worker, before)| worker.alerts_handled() == before) {
                None => notify(&[NotifyState::Watchdog]),
                Some(stuck) => {
                    tracing::error!("worker {stuck} makes no progress, so the watchdog is not fed")
                }
            }
        }
    };
    thread::Builder::new().name("watchdog".to_owned()).spawn(watch).map(drop)
}

/// systemd's descriptor store. While it holds a listener's sockets, packets wait in them through a restart. While
/// it holds a card's XDP program, the card is not reset.
#[derive(Debug)]
pub struct DescriptorStore {
    inherited: HashMap<String, OwnedFd>,
}

impl DescriptorStore {
    pub fn inherit() -> io::Result<Self> {
        Ok(Self { inherited: crate::io::take_inherited()? })
    }

    /// All of a listener's sockets, in their order, or none.
    pub fn take(&mut self, listener: &str, count: usize) -> Option<Vec<OwnedFd>> {
        let names: Vec<String> = (0..count).map(|index| name_of(listener, index, count)).collect();
        let are_all_here = names.iter().all(|name| self.inherited.contains_key(name));
        are_all_here.then(|| names.iter().filter_map(|name| self.inherited.remove(name)).collect())
    }

    /// The store gives them up, and gets back those that this router goes on to use.
    pub fn take_programs(&mut self) -> KeptPrograms {
        let card_in = |name: &str| name.strip_prefix(PROGRAM_NAME)?.parse().ok();
        let programs = self.inherited.extract_if(|name, _| card_in(name).is_some());
        let released = programs.inspect(|(name, _)| release(name));
        KeptPrograms(released.filter_map(|(name, program)| Some((card_in(&name)?, program))).collect())
    }

    /// Lets go of those that the configuration no longer has. Returns whether there were any; systemd
    /// closes its copies a moment later.
    pub fn release_the_rest(self) -> bool {
        self.inherited.keys().for_each(|name| release(name));
        !self.inherited.is_empty()
    }

    pub fn keep_sockets(listener: &str, sockets: &[BorrowedFd]) {
        for (index, socket) in sockets.iter().enumerate() {
            keep(&name_of(listener, index, sockets.len()), *socket);
        }
    }

    pub fn keep_program((card, program): (u32, BorrowedFd)) {
        keep(&format!("{PROGRAM_NAME}{card}"), program);
    }
}

fn keep(name: &str, descriptor: BorrowedFd) {
    // Otherwise systemd would give up a socket on its first error.
    let state = [NotifyState::FdStore, NotifyState::FdName(name), NotifyState::Custom("FDPOLL=0")];
    if is_systemd()
        && let Err(error) = sd_notify::notify_with_fds(&state, &[descriptor])
    {
        tracing::warn!("cannot have systemd keep {name} over a restart: {error}");
    }
}

fn release(name: &str) {
    notify(&[NotifyState::FdStoreRemove, NotifyState::FdName(name)]);
}

/// The card's index follows. The next release reads this too.
const PROGRAM_NAME: &str = "xdp/";

/// The next release reads these too. A name may have no colon.
fn name_of(listener: &str, index: usize, count: usize) -> String {
    format!("{listener}/{index}/{count}").replace(':', "_")
}
