//! Puts the XDP program and a socket for each receive queue on one interface, in the fastest mode that
//! its driver offers. Each way that this can fail names its cure.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::errno::Errno;

use super::bpf::{AttachMode, MapKind, Program};
use super::frame::{ETHERNET_BYTES, MAX_TAGS, TAG_BYTES};
use super::netlink::{Netlink, Tables};
use super::program::{AckCounts, Endpoints, Sockets, steer};
use super::queue::{LOCKED_BYTES, MAX_FRAME_BYTES, Queue, XdpSocket};
use crate::io::affinity::on_core;

/// The kernel frees a queue some time after its last user has ended.
const BUSY_QUEUE_WAIT: Duration = Duration::from_secs(3);

pub const PRIVILEGES: &str = "it needs CAP_BPF, CAP_NET_ADMIN and CAP_NET_RAW: run it as root, or under systemd with the drop-in xdp.conf";

/// What was chosen for an interface.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct InterfaceStatus {
    pub name: String,
    pub mode: AttachMode,
    pub zero_copy: bool,
    pub queues: u32,
}

impl std::fmt::Display for InterfaceStatus {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mode = if self.mode == AttachMode::Native { "native" } else { "generic" };
        let copying = if self.zero_copy { "zero-copy" } else { "copy" };
        write!(formatter, "{}: {mode} mode, {copying}, {} queue(s)", self.name, self.queues)
    }
}

#[derive(Debug)]
pub struct Interface {
    pub status: InterfaceStatus,
    pub index: u32,
    /// First, so that steering ends before the sockets do.
    _link: OwnedFd,
    sockets: Vec<Arc<XdpSocket>>,
    acks: AckCounts,
}

impl Interface {
    /// Returns a queue for each of the interface's. `core_of` gives the core of the worker that will serve one.
    pub fn open(
        name: &str,
        endpoints: &Endpoints,
        core_of: impl Fn(usize) -> usize,
    ) -> io::Result<(Self, Vec<Queue>)> {
        let (index, mtu) = index_and_mtu(name)?;
        let count = receive_queues(name)?;
        let load = || {
            let (sockets, acks) =
                (Sockets::new(MapKind::XdpSockets, count)?, AckCounts::new(MapKind::Array, count)?);
            Ok((Program::load(&steer(endpoints, &sockets, &acks))?, sockets, acks))
        };
        let (program, sockets, acks) =
            load().map_err(|error| explain("cannot load the XDP program", &error, &[]))?;
        let (link, mode) = attach(&program, name, index)?;

        // Zero-copy makes our buffers the NIC's, for every frame that it receives.
        let mut zero_copy =
            mode == AttachMode::Native && mtu + ETHERNET_BYTES + MAX_TAGS * TAG_BYTES <= MAX_FRAME_BYTES;
        let mut queues = Vec::new();
        for number in 0..count {
            let open = |zero_copy| on_core(core_of(number as usize), || open_queue(index, number, zero_copy));
            let queue = match open(zero_copy) {
                Err(reason) if zero_copy && number == 0 => {
                    zero_copy = false;
                    open(false).inspect(|_| tracing::info!("{name} cannot do zero-copy: {reason}"))
                }
                opened => opened,
            };
            let locked = format!(
                "each queue locks {} MiB, so grant CAP_IPC_LOCK or raise `ulimit -l`",
                LOCKED_BYTES >> 20
            );
            let cures = [
                (Errno::ENOBUFS, &*locked),
                (
                    Errno::EAFNOSUPPORT,
                    "the kernel needs CONFIG_XDP_SOCKETS, and systemd's RestrictAddressFamilies must allow AF_XDP",
                ),
                (Errno::EBUSY, "another process has an AF_XDP socket on it, so stop that"),
            ];
            let queue = queue
                .map_err(|error| explain(&format!("cannot open queue {number} of {name}"), &error, &cures))?;
            sockets.set(number.to_ne_bytes(), queue.socket.descriptor().to_ne_bytes())?;
            queues.push(queue);
        }
        let status = InterfaceStatus { name: name.to_owned(), mode, zero_copy, queues: count };
        let sockets = queues.iter().map(|queue| Arc::clone(&queue.socket)).collect();
        Ok((Self { status, index, _link: link, sockets, acks }, queues))
    }

    /// The frames that a queue has lost, and the ACKs that the program has dropped there.
    pub fn drops_and_acks(&self, queue: usize) -> (u64, u64) {
        let acks =
            self.acks.get((queue as u32).to_ne_bytes()).ok().and_then(|value| value.first_chunk().copied());
        (self.sockets[queue].drops(), acks.map_or(0, u64::from_ne_bytes))
    }
}

/// Adds the cure that goes with the error's number.
pub fn explain(what: &str, error: &io::Error, cures: &[(Errno, &str)]) -> io::Error {
    let general = [(Errno::EPERM, PRIVILEGES), (Errno::ENOSYS, "the kernel needs CONFIG_BPF_SYSCALL")];
    let cure = cures.iter().chain(&general).find(|(errno, _)| error.raw_os_error() == Some(*errno as i32));
    io::Error::other(format!(
        "{what}: {error}; {}",
        cure.map_or("it needs Linux 5.11 or later, and on some older ones also CAP_PERFMON", |cure| cure.1)
    ))
}

fn index_and_mtu(name: &str) -> io::Result<(u32, usize)> {
    let mut netlink = Netlink::open().map_err(|error| {
        explain(
            "cannot read the kernel's routes",
            &error,
            &[(Errno::EAFNOSUPPORT, "systemd's RestrictAddressFamilies must allow AF_NETLINK")],
        )
    })?;
    let refuse = |reason: &str| Err(io::Error::other(format!("{name} in [xdp] interfaces {reason}")));
    let Ok(index) = nix::net::if_::if_nametoindex(name) else {
        return refuse("does not exist; `ip link` lists those that do");
    };
    match netlink.link(index) {
        Some(link) if link.mac.is_none() => {
            refuse("is not an Ethernet interface; name the card that the calls come through")
        }
        Some(link) if link.vlan.is_some() => {
            refuse("is a VLAN; name the card beneath it, which serves all its VLANs")
        }
        // Its NICs would run the program, and their frames could not enter its socket.
        Some(link) if link.is_bond => refuse("is a bond; name its cards"),
        link => Ok((index, link.map_or(0, |link| link.mtu as usize))),
    }
}

/// As `ethtool -l` shows them. A driver that does not say has one.
fn receive_queues(name: &str) -> io::Result<u32> {
    const GET_CHANNELS: u32 = 0x3c;
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::DGRAM, None)?;
    let mut channels = [GET_CHANNELS, 0, 0, 0, 0, 0, 0, 0, 0];
    let mut request = libc::ifreq {
        ifr_name: [0; _],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: channels.as_mut_ptr().cast() },
    };
    request
        .ifr_name
        .iter_mut()
        .zip(name.bytes().take(libc::IFNAMSIZ - 1))
        .for_each(|(slot, byte)| *slot = byte as _);
    // SAFETY: the name ends in a zero, and the data is a whole `ethtool_channels`. Failing leaves it as it was.
    unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request) };
    let [.., receive_only, _, _, combined] = channels;
    Ok((receive_only + combined).max(1))
}

fn attach(program: &Program, name: &str, index: u32) -> io::Result<(OwnedFd, AttachMode)> {
    let in_mode = |mode| program.attach(index, mode).map(|link| (link, mode));
    let attached = in_mode(AttachMode::Native).or_else(|reason| {
        let generic = in_mode(AttachMode::Generic)?;
        tracing::warn!("{name} cannot run XDP natively: {reason}; its driver may lack that, or its MTU may be too large for it");
        Ok(generic)
    });
    let taken = format!(
        "it has an XDP program already, which `ip link show {name}` shows, so stop what put that there"
    );
    attached.map_err(|error| {
        explain(
            &format!("cannot attach to {name}"),
            &error,
            &[(Errno::EBUSY, &taken), (Errno::EEXIST, &taken)],
        )
    })
}

fn open_queue(interface: u32, number: u32, zero_copy: bool) -> io::Result<Queue> {
    let (queue, started) = (Queue::open()?, Instant::now());
    loop {
        match queue.bind(interface, number, zero_copy) {
            Err(error)
                if error.kind() == io::ErrorKind::ResourceBusy && started.elapsed() < BUSY_QUEUE_WAIT =>
            {
                std::thread::sleep(Duration::from_millis(5))
            }
            bound => return bound.map(|()| queue),
        }
    }
}
