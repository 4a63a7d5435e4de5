//! Binds a UDP address once for each worker, and has the kernel deal packets among those sockets.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use ipnet::IpNet;
use nix::sys::socket::{getsockopt, setsockopt, sockopt};
use socket2::{Domain, SockRef, Socket, Type};

use super::ack_sink::{AckSink, drops_of};
use super::marking::{allow_fragments, set_dscp};
use crate::engine::{Endpoint, Local};

/// Asked for in each direction. Without privilege the kernel caps it at `net.core.rmem_max` and `wmem_max`.
pub(super) const SOCKET_BUFFER_BYTES: usize = 16 << 20;

#[derive(Debug)]
pub struct Listener {
    /// With the port that the kernel chose, if 0 was asked for.
    pub endpoint: Endpoint,
    /// One for each worker.
    pub(super) sockets: Vec<Arc<UdpSocket>>,
    /// What each had dropped under an earlier router.
    earlier_drops: Vec<u32>,
    ack_sink: Option<AckSink>,
    keeps_icmp_errors: AtomicBool,
    /// Those that were asked for and that the kernel has.
    pub(super) features: Features,
}

/// One worker's socket of each listener.
pub(super) struct Sockets {
    /// Each with its listener. Those that it sends on come first, in the listeners' order.
    pub udp: Vec<(Local, Arc<UdpSocket>)>,
    pub may_share_sends: bool,
}

impl Sockets {
    pub fn of(listeners: &[Listener], worker: usize) -> Self {
        let own = listeners
            .iter()
            .enumerate()
            .filter_map(|(at, listener)| Some((listener.endpoint.local(at), listener.sockets.get(worker)?)));
        let sinks = listeners.iter().enumerate().filter_map(|(at, listener)| {
            Some((listener.endpoint.local(at), &listener.ack_sink.as_ref()?.socket))
        });
        Self {
            udp: own
                .chain(sinks.filter(|_| worker == 0))
                .map(|(local, socket)| (local, Arc::clone(socket)))
                .collect(),
            may_share_sends: listeners.iter().all(|listener| listener.features.shared_sends),
        }
    }
}

/// What a listener does beyond moving datagrams.
#[derive(Clone, Copy, Debug)]
pub struct Features {
    /// Have the kernel note when each packet arrives.
    pub timestamps: bool,
    /// Send answers of one size to one place together, where the kernel can.
    pub shared_sends: bool,
    /// Have the kernel count and drop ACKs, which is right only while nothing is proxied.
    pub drops_acks: bool,
    /// Bind an address that this host may not have yet.
    pub floating: bool,
}

pub(super) fn explain(endpoint: Endpoint, error: &io::Error) -> io::Error {
    let cure = match error.kind() {
        io::ErrorKind::AddrInUse => "; another process has it, so stop that or choose another port",
        io::ErrorKind::AddrNotAvailable => {
            "; no interface of this host has that address; if it moves between hosts, set floating = true"
        }
        io::ErrorKind::PermissionDenied => "; a port below 1024 needs CAP_NET_BIND_SERVICE",
        _ => "",
    };
    io::Error::new(error.kind(), format!("cannot listen on {endpoint}: {error}{cure}"))
}

impl Listener {
    pub fn bind(endpoint: Endpoint, workers: usize, features: Features) -> io::Result<Self> {
        let sockets = bind_group(endpoint.address, workers + usize::from(features.drops_acks), features);
        sockets
            .and_then(|sockets| Self::over(endpoint, sockets, features))
            .and_then(|listener| listener.spread(&[]).map(|()| listener))
            .map_err(|error| explain(endpoint, &error))
    }

    /// From sockets that are bound already, as [`Self::descriptors`] lists them. They keep their way of spreading.
    pub fn over(endpoint: Endpoint, mut sockets: Vec<OwnedFd>, features: Features) -> io::Result<Self> {
        sockets.iter().try_for_each(ask_for_buffers)?;
        sockets.iter().filter(|_| endpoint.address.is_ipv4()).try_for_each(allow_fragments)?;
        let ack_sink =
            sockets.pop_if(|_| features.drops_acks).map(|socket| AckSink::new(socket.into())).transpose()?;
        let sockets: Vec<Arc<UdpSocket>> =
            sockets.into_iter().map(|socket| Arc::new(socket.into())).collect();
        // Before Linux 4.18 the request would be ignored, and the answers run together.
        let shared_sends = features.shared_sends && getsockopt(&*sockets[0], sockopt::UdpGsoSegment).is_ok();
        Ok(Self {
            endpoint: Endpoint { address: sockets[0].local_addr()?, ..endpoint },
            features: Features { shared_sends, ..features },
            earlier_drops: sockets.iter().map(|socket| drops_of(socket)).collect(),
            sockets,
            ack_sink,
            keeps_icmp_errors: AtomicBool::new(false),
        })
    }

    pub fn descriptors(&self) -> Vec<BorrowedFd<'_>> {
        self.sockets
            .iter()
            .chain(self.ack_sink.iter().map(|sink| &sink.socket))
            .map(|socket| socket.as_fd())
            .collect()
    }

    /// Deals packets among the workers at random, except those from `ordered` sources.
    pub fn spread(&self, ordered: &[IpNet]) -> io::Result<()> {
        if self.sockets.len() == 1 && self.ack_sink.is_none() {
            return Ok(());
        }
        let sinks_acks = self.ack_sink.as_ref().is_some_and(AckSink::is_dropping);
        let mut instructions =
            super::spread::program(ordered, self.endpoint.address.is_ipv6(), self.sockets.len(), sinks_acks);
        let program = libc::sock_fprog { len: instructions.len() as u16, filter: instructions.as_mut_ptr() };
        Ok(setsockopt(&*self.sockets[0], sockopt::AttachReusePortCbpf, &program)?)
    }

    /// From now on every ACK reaches a worker. Call [`Self::spread`] afterwards.
    pub fn keep_acks(&self) -> io::Result<()> {
        self.ack_sink.iter().try_for_each(AckSink::stop_dropping)
    }

    pub(super) fn set_dscp(&self, dscp: u8) -> io::Result<()> {
        self.sockets.iter().try_for_each(|socket| set_dscp(&**socket, self.endpoint.address, dscp))
    }

    /// While this is on, [`super::report_icmp_errors`] must be reading them.
    pub fn keep_icmp_errors(&self, keeps: bool) -> io::Result<()> {
        self.keeps_icmp_errors.store(keeps, Ordering::Relaxed);
        Ok(self.sockets.iter().try_for_each(|socket| match self.endpoint.address {
            SocketAddr::V4(_) => setsockopt(&**socket, sockopt::Ipv4RecvErr, &keeps),
            SocketAddr::V6(_) => setsockopt(&**socket, sockopt::Ipv6RecvErr, &keeps),
        })?)
    }

    pub(super) fn keeps_icmp_errors(&self) -> bool {
        self.keeps_icmp_errors.load(Ordering::Relaxed)
    }

    /// The smaller of its buffers, if the kernel gave less than was asked for.
    pub fn capped_buffer_bytes(&self) -> Option<usize> {
        let socket = SockRef::from(&*self.sockets[0]);
        // The kernel reports twice what it granted.
        let granted = socket.send_buffer_size().ok()?.min(socket.recv_buffer_size().ok()?) / 2;
        (granted < SOCKET_BUFFER_BYTES).then_some(granted)
    }

    pub fn acks_dropped(&self) -> u64 {
        self.ack_sink.as_ref().map_or(0, AckSink::count)
    }

    /// The packets that the kernel has discarded for this worker, nearly always for want of buffer space.
    pub fn kernel_drops(&self, worker: usize) -> u64 {
        let in_sink = self.ack_sink.as_ref().filter(|_| worker == 0).map_or(0, AckSink::losses);
        u64::from(in_sink)
            + self
                .sockets
                .get(worker)
                .map_or(0, |socket| u64::from(drops_of(socket).wrapping_sub(self.earlier_drops[worker])))
    }
}

fn bind_group(address: SocketAddr, count: usize, features: Features) -> io::Result<Vec<OwnedFd>> {
    // Bound before it allows sharing, so that a second router fails here and does not silently take half the calls.
    let first = open(address, features)?;
    first.bind(&address.into())?;
    first.set_reuse_port(count > 1)?;
    let bound = first.local_addr()?;
    let another = |_| {
        let socket = open(address, features)?;
        socket.set_reuse_port(true)?;
        socket.bind(&bound).map(|()| socket.into())
    };
    [Ok(first.into())].into_iter().chain((1..count).map(another)).collect()
}

fn ask_for_buffers(socket: &OwnedFd) -> io::Result<()> {
    if setsockopt(socket, sockopt::RcvBufForce, &SOCKET_BUFFER_BYTES).is_err() {
        SockRef::from(socket).set_recv_buffer_size(SOCKET_BUFFER_BYTES)?;
    }
    if setsockopt(socket, sockopt::SndBufForce, &SOCKET_BUFFER_BYTES).is_err() {
        SockRef::from(socket).set_send_buffer_size(SOCKET_BUFFER_BYTES)?;
    }
    Ok(())
}

pub(super) fn set_floating(socket: &Socket, address: SocketAddr, is_floating: bool) -> io::Result<()> {
    match address {
        _ if !is_floating => Ok(()),
        SocketAddr::V4(_) => socket.set_freebind_v4(true),
        SocketAddr::V6(_) => socket.set_freebind_v6(true),
    }
}

fn open(address: SocketAddr, Features { timestamps, floating, .. }: Features) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    setsockopt(&socket, sockopt::ReceiveTimestampns, &timestamps)?;
    set_floating(&socket, address, floating)?;
    let is_wildcard = address.ip().is_unspecified();
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
        setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &is_wildcard)?;
    } else {
        setsockopt(&socket, sockopt::Ipv4PacketInfo, &is_wildcard)?;
    }
    Ok(socket)
}
