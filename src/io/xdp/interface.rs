//! Puts the XDP program and a socket for each receive queue on one interface, in the fastest mode that
//! its driver offers. Each way that this can fail names its cure.

use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::errno::Errno;

use super::bpf::{AttachMode, Attachment, MapKind, Program};
use super::frame::{ETHERNET_BYTES, MAX_TAGS, TAG_BYTES};
use super::link::{Kind, Link};
use super::netlink::{Netlink, Tables};
use super::program::{AckCounts, Endpoints, Sockets, steer};
use super::queue::{MAX_ZERO_COPY_FRAME_BYTES, Queue, XdpSocket, locked_bytes};
use crate::io::affinity::{Core, on_core};

/// The kernel frees a queue some time after its last user has ended.
const BUSY_QUEUE_WAIT: Duration = Duration::from_secs(3);

const CRC_BYTES: usize = 4;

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

/// The modes that may be used, if the driver has them.
#[derive(Clone, Copy, Debug)]
pub struct Modes {
    pub zero_copy: bool,
    /// It is slower than io_uring, so it is used only where AF_XDP is asked for by name.
    pub generic: bool,
}

/// An interface that has our program.
#[derive(Clone, Debug)]
pub struct Served {
    pub status: InterfaceStatus,
    pub index: u32,
}

#[derive(Debug)]
pub struct Interface {
    pub served: Served,
    /// Before the sockets, so that steering ends before they do.
    pub attachment: Attachment,
    sockets: Vec<Arc<XdpSocket>>,
    acks: AckCounts,
}

impl Interface {
    /// Returns a queue for each of the card's. `core_of` gives the core of the worker that will serve one.
    /// `kept` holds the last router's program, if that is still on the card.
    pub fn open(
        card: &Link,
        endpoints: &Endpoints,
        modes: Modes,
        kept: Option<Attachment>,
        core_of: impl Fn(usize) -> Core,
    ) -> io::Result<(Self, Vec<Queue>)> {
        let (name, count) = (card.name.clone(), receive_queues(&card.name)?);
        let not_loaded = |error| explain("cannot load the XDP program", &error, &[]);
        let sockets = Sockets::new(MapKind::XdpSockets, count).map_err(not_loaded)?;
        let acks = AckCounts::new(MapKind::Array, count).map_err(not_loaded)?;
        let load = |fragments| Program::load(&steer(endpoints, &sockets, &acks, fragments), fragments);
        let programs: Vec<Program> =
            [load(false).map_err(not_loaded)?].into_iter().chain(load(true)).collect();
        let (attachment, mode) = attach(&programs, card, modes, kept)?;

        let longest_frame = card.mtu as usize + ETHERNET_BYTES + MAX_TAGS * TAG_BYTES + CRC_BYTES;
        let zero_copy =
            modes.zero_copy && mode == AttachMode::Native && longest_frame <= MAX_ZERO_COPY_FRAME_BYTES;
        let mut served =
            Served { status: InterfaceStatus { name, mode, zero_copy, queues: count }, index: card.index };
        refuse_shared_program(&mut Netlink::open()?, &served)?;
        let queues = open_queues(&mut served, core_of)?;
        for (number, queue) in (0u32..).zip(&queues) {
            sockets.set(number.to_ne_bytes(), queue.socket.descriptor().to_ne_bytes())?;
        }
        let sockets = queues.iter().map(|queue| Arc::clone(&queue.socket)).collect();
        Ok((Self { served, attachment, sockets, acks }, queues))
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

/// The cards that the configured names stand for, each once.
pub fn cards_named(names: &[String]) -> io::Result<Vec<Link>> {
    let mut netlink = Netlink::open().map_err(|error| {
        explain(
            "cannot read the kernel's routes",
            &error,
            &[(Errno::EAFNOSUPPORT, "systemd's RestrictAddressFamilies must allow AF_NETLINK")],
        )
    })?;
    let mut cards: Vec<Link> = Vec::new();
    for name in names {
        let refusal = |reason: &str| io::Error::other(format!("{name} in [xdp] interfaces {reason}"));
        let link = nix::net::if_::if_nametoindex(name.as_str()).ok().and_then(|index| netlink.link(index));
        let link = link.ok_or_else(|| refusal("does not exist; `ip link` lists those that do"))?;
        let named = match link.kind {
            _ if link.mac.is_none() => {
                return Err(refusal(
                    "is not an Ethernet interface; name the card that the calls come through",
                ));
            }
            Kind::Vlan(..) => {
                return Err(refusal(
                    "is a VLAN; name the card or bond beneath it, which serves all its VLANs",
                ));
            }
            // A frame can enter only a socket of the card that received it.
            Kind::Bond { .. } => Some(netlink.ports_of(link.index)?)
                .filter(|ports| !ports.is_empty())
                .ok_or_else(|| refusal("is a bond with no cards; start the router after it has them"))?,
            Kind::Other => vec![link],
        };
        for card in named {
            if cards.iter().all(|earlier| earlier.index != card.index) {
                cards.push(card);
            }
        }
    }
    Ok(cards)
}

/// Hyper-V's driver runs our program on its VF too, where a steered frame finds no socket and is lost.
pub fn refuse_shared_program(netlink: &mut Netlink, Served { status, index }: &Served) -> io::Result<()> {
    let ports = if status.mode == AttachMode::Native { netlink.ports_of(*index)? } else { Vec::new() };
    ports.first().map_or(Ok(()), |Link { name: port, .. }| {
        Err(io::Error::other(format!(
            "{} receives through {port}, as under Hyper-V or Azure with a VF, so steered frames would be lost; \
             name {port} in [xdp] interfaces, turn accelerated networking off, or use io = \"uring\"",
            status.name
        )))
    })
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

/// Takes the first of `programs` that the driver will run.
fn attach(
    programs: &[Program],
    Link { name, index, .. }: &Link,
    modes: Modes,
    kept: Option<Attachment>,
) -> io::Result<(Attachment, AttachMode)> {
    match kept {
        Some(kept) if programs.iter().any(|program| kept.replace_program(program).is_ok()) => {
            tracing::info!("{name} has had an XDP program since the last router, so it needs no reset");
            return Ok((kept, AttachMode::Native));
        }
        Some(kept) => kept.detach(),
        None => {}
    }
    let natively = |program: &Program| program.attach(*index, AttachMode::Native);
    let reason = match programs[1..]
        .iter()
        .fold(natively(&programs[0]), |tried, next| tried.or_else(|_| natively(next)))
    {
        Ok(attachment) => return Ok((attachment, AttachMode::Native)),
        Err(reason) => reason,
    };
    let taken = format!(
        "it has an XDP program already, which `ip link show {name}` shows, so stop what put that there"
    );
    let failure = |error: &io::Error| {
        explain(
            &format!("cannot attach to {name}"),
            error,
            &[(Errno::EBUSY, &taken), (Errno::EEXIST, &taken)],
        )
    };
    if matches!(reason.raw_os_error(), Some(libc::EBUSY | libc::EEXIST | libc::EPERM)) {
        return Err(failure(&reason));
    }
    let not_native = format!(
        "{name} cannot run XDP natively: {reason}; its driver may lack that, or its MTU may be too large for it"
    );
    if !modes.generic {
        return Err(io::Error::other(not_native));
    }
    let generic = programs[0].attach(*index, AttachMode::Generic).map_err(|error| failure(&error))?;
    tracing::warn!("{not_native}");
    Ok((generic, AttachMode::Generic))
}

/// Turns `zero_copy` off if the driver lacks it.
fn open_queues(
    Served { status, index }: &mut Served,
    core_of: impl Fn(usize) -> Core,
) -> io::Result<Vec<Queue>> {
    let InterfaceStatus { name, zero_copy, queues: count, .. } = status;
    let open =
        |number: u32, zero_copy| on_core(core_of(number as usize), || open_queue(*index, number, zero_copy));
    let mut queues = Vec::new();
    for number in 0..*count {
        let queue = match open(number, *zero_copy) {
            Err(reason) if *zero_copy && number == 0 => {
                *zero_copy = false;
                open(number, false).inspect(|_| tracing::info!("{name} cannot do zero-copy: {reason}"))
            }
            opened => opened,
        };
        let locked = format!(
            "each queue locks {} MiB, so grant CAP_IPC_LOCK or raise `ulimit -l`",
            locked_bytes(*zero_copy) >> 20
        );
        let cures = [
            (Errno::ENOBUFS, &*locked),
            (
                Errno::EAFNOSUPPORT,
                "the kernel needs CONFIG_XDP_SOCKETS, and systemd's RestrictAddressFamilies must allow AF_XDP",
            ),
            (Errno::EBUSY, "another process has an AF_XDP socket on it, so stop that"),
        ];
        queues
            .push(queue.map_err(|error| {
                explain(&format!("cannot open queue {number} of {name}"), &error, &cures)
            })?);
    }
    Ok(queues)
}

fn open_queue(interface: u32, number: u32, zero_copy: bool) -> io::Result<Queue> {
    let (queue, started) = (Queue::open(zero_copy)?, Instant::now());
    loop {
        match queue.bind(interface, number) {
            Err(error)
                if error.kind() == io::ErrorKind::ResourceBusy && started.elapsed() < BUSY_QUEUE_WAIT =>
            {
                std::thread::sleep(Duration::from_millis(5))
            }
            bound => return bound.map(|()| queue),
        }
    }
}
