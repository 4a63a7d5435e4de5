//! Kernel bypass with AF_XDP. An XDP program steers our UDP endpoints' frames to a socket on each receive
//! queue, and workers write their answers' frames themselves. The ordinary listeners stay bound, and
//! serve whatever this does not. docs/xdp.md is the operator's side.

mod assembler;
mod bpf;
mod frame;
mod interface;
mod link;
mod netlink;
mod next_hops;
mod path;
mod program;
mod queue;
mod ring;
mod steering;
mod watcher;

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

pub use frame::Datagram;
pub use interface::{InterfaceStatus, Modes};
pub use path::{WorkerQueues, XdpPath};

use super::Listener;
use super::affinity::Core;
use bpf::{AttachMode, Attachment};
use interface::{Interface, cards_named, explain};
use next_hops::NextHops;
use steering::Steering;
use watcher::Watcher;

/// The programs that the last router left on its cards, by the card's index. Any that is not taken over is removed.
#[derive(Debug, Default)]
pub struct KeptPrograms(pub HashMap<u32, OwnedFd>);

impl Drop for KeptPrograms {
    fn drop(&mut self) {
        self.0.drain().for_each(|(_, descriptor)| Attachment(descriptor).detach());
    }
}

/// Steers for as long as it lives.
#[derive(Debug)]
pub struct Xdp {
    watcher: Option<Watcher>,
    interfaces: Vec<Interface>,
    steering: Arc<Steering>,
    workers: usize,
}

impl Xdp {
    /// `cores` holds each worker's. Queue `n` of every interface goes to worker `n`, wrapping round.
    pub fn start(
        names: &[String],
        modes: Modes,
        mut kept: KeptPrograms,
        listeners: &[Listener],
        cores: &[Core],
    ) -> io::Result<(Self, Vec<WorkerQueues>)> {
        let steering = Steering::new(
            listeners.iter().map(|listener| (listener.endpoint.address, listener.features.drops_acks)),
        );
        let steering = Arc::new(steering.map_err(|error| explain("cannot make a BPF map", &error, &[]))?);
        let next_hops = Arc::new(NextHops::new()?);
        let share = |_| WorkerQueues {
            queues: Vec::new(),
            listeners: listeners.iter().map(|listener| listener.endpoint).collect(),
            next_hops: Arc::clone(&next_hops),
            marks: Default::default(),
        };
        let (mut shares, mut interfaces): (Vec<_>, Vec<_>) = (cores.iter().map(share).collect(), Vec::new());
        for (position, card) in cards_named(names)?.iter().enumerate() {
            let (kept, core_of) =
                (kept.0.remove(&card.index).map(Attachment), |queue| cores[queue % cores.len()]);
            let (interface, queues) = Interface::open(card, &steering.endpoints, modes, kept, core_of)?;
            for (number, queue) in queues.into_iter().enumerate() {
                shares[number % cores.len()].queues.push((position, queue));
            }
            interfaces.push(interface);
        }
        let served = interfaces.iter().map(|interface| interface.served.clone()).collect();
        let watcher = Watcher::start(Arc::clone(&steering), next_hops, served)?;
        if !steering.is_steering() {
            tracing::warn!(
                "no UDP listener has an address that a frame can reach, so AF_XDP will carry nothing"
            );
        }
        Ok((Self { watcher: Some(watcher), interfaces, steering, workers: cores.len() }, shares))
    }

    pub fn interfaces(&self) -> Vec<InterfaceStatus> {
        self.interfaces.iter().map(|interface| interface.served.status.clone()).collect()
    }

    /// What the next router needs as its [`KeptPrograms`]. A generic program costs nothing to attach again.
    pub fn programs_to_keep(&self) -> impl Iterator<Item = (u32, BorrowedFd<'_>)> {
        let native =
            self.interfaces.iter().filter(|interface| interface.served.status.mode == AttachMode::Native);
        native.map(|interface| (interface.served.index, interface.attachment.as_fd()))
    }

    /// Leaves further frames to the kernel, and the program attached, since removing that can reset the NIC.
    pub fn stop_steering(&mut self) -> io::Result<()> {
        self.watcher = None;
        self.steering.follow(&[])
    }

    /// From now on every ACK reaches a worker.
    pub fn keep_acks(&self) -> io::Result<()> {
        self.steering.keep_acks()
    }

    /// The frames that a worker's queues have lost, and the ACKs that the program has dropped there.
    pub fn drops_and_acks(&self, worker: usize) -> (u64, u64) {
        let of_interface = |interface: &Interface| {
            let queues = (worker..interface.served.status.queues as usize).step_by(self.workers);
            queues.map(|queue| interface.drops_and_acks(queue)).collect::<Vec<_>>()
        };
        self.interfaces
            .iter()
            .flat_map(of_interface)
            .fold((0, 0), |total, one| (total.0 + one.0, total.1 + one.1))
    }
}
