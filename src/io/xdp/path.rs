//! The AF_XDP datapath of one worker: its queues, and beside them its ordinary sockets, which receive
//! what the XDP program passes on and send what a frame cannot carry.

use std::hash::BuildHasher;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use super::frame::{Datagram, IpMarks};
use super::next_hops::{Known, NextHop, NextHops};
use super::program::Stamp;
use super::queue::{MAX_FRAME_BYTES, Queue};
use crate::engine::{BranchId, Counter, Counters, Endpoint, Envelope, Local, Outbox, Packet};
use crate::io::socket::SocketPath;
use crate::io::{BATCH, Datapath, Listener, MAX_SENDS, Sockets, clock};

/// While frames keep coming, or the worker is polling for them, the sockets are looked at this often.
const SOCKET_CHECK_NS: u64 = 200_000;

/// One worker's share of the queues.
#[derive(Debug)]
pub struct WorkerQueues {
    /// Each with the position of its interface among those that are served.
    pub(super) queues: Vec<(usize, Queue)>,
    pub(super) listeners: Vec<Endpoint>,
    pub(super) next_hops: Arc<NextHops>,
    pub(super) marks: IpMarks,
}

impl WorkerQueues {
    pub(in crate::io) fn marking(self, dscp: u8) -> Self {
        self.next_hops.dscp.store(dscp, std::sync::atomic::Ordering::SeqCst);
        // Each worker starts elsewhere, so that two seldom give one peer the same identification at once.
        Self { marks: IpMarks { dscp, identification: getrandom::u32().unwrap_or(0) as u16 }, ..self }
    }
}

pub struct XdpPath {
    own: WorkerQueues,
    sockets: SocketPath,
    sockets_checked_ns: u64,
    /// The queue to read first. It rotates, so that a busy one cannot starve the others.
    first: usize,
    /// The batch. Their bytes are in frames that the queues hold, so they do not truly last for ever.
    packets: Vec<Packet<'static>>,
}

enum Departure {
    Queued,
    RingFull,
    BySocket,
}

impl XdpPath {
    pub(in crate::io) fn new(own: WorkerQueues, mut sockets: SocketPath) -> Self {
        own.queues.iter().for_each(|(_, queue)| sockets.also_wake_for(queue.socket.descriptor()));
        Self { own, sockets, sockets_checked_ns: 0, first: 0, packets: Vec::with_capacity(BATCH) }
    }

    /// For a program that drives the datapath itself, with no worker, as the load generator does.
    pub fn alone(own: WorkerQueues, listeners: &[Listener]) -> Self {
        Self::new(own, SocketPath::new(Sockets::of(listeners, 0), None))
    }

    #[inline]
    fn push(&mut self, envelope: &Envelope, payload: &[u8], known: &Known) -> Departure {
        let Some(Endpoint { address: listener, .. }) =
            self.own.listeners.get(usize::from(envelope.local.listener))
        else {
            return Departure::BySocket;
        };
        let source = SocketAddr::new(envelope.local.address.unwrap_or(listener.ip()), listener.port());
        let datagram = Datagram { source, destination: envelope.destination, payload };
        let path = known.path(source, envelope.destination);
        // The kernel would choose the address of the first, and refuse the second.
        if source.ip().is_unspecified() || envelope.destination.port() == 0 {
            return Departure::BySocket;
        }
        let (interface, header, mtu) = match known.next_hops.get(&path) {
            Some(NextHop::Direct { interfaces, header, mtu }) => {
                (interface_for(envelope.destination, interfaces), header, *mtu)
            }
            Some(NextHop::Kernel) => return Departure::BySocket,
            Some(NextHop::NoNeighbour) | None => {
                self.own.next_hops.ask_for(path);
                return Departure::BySocket;
            }
        };
        let fits = datagram.packet_bytes() <= mtu.min(MAX_FRAME_BYTES - header.len() - 2);
        match self.own.queues.iter_mut().find(|queue| queue.0 == interface && fits) {
            None => Departure::BySocket,
            Some((_, queue)) => {
                let marks = &mut self.own.marks;
                marks.identification = marks.identification.wrapping_add(1);
                if queue.push(|frame| datagram.write_marked(header, *marks, frame)) {
                    Departure::Queued
                } else {
                    Departure::RingFull
                }
            }
        }
    }

    #[inline]
    fn receive_frames(&mut self, mut room: usize, counters: &Counters) {
        let WorkerQueues { queues, listeners, next_hops, .. } = &mut self.own;
        let (known, to_unix_ns) =
            (next_hops.known.load(), clock::unix_ns().wrapping_sub(clock::monotonic_ns()));
        self.first = (self.first + 1) % queues.len();
        let (later, sooner) = queues.split_at_mut(self.first);
        for (_, queue) in sooner.iter_mut().chain(later) {
            let (count, before) = (queue.receive(room), self.packets.len());
            let read = |frame: &[u8]| {
                let (stamp, datagram) = (Stamp::of(frame)?, Datagram::read(frame)?);
                let endpoint = listeners.get(usize::from(stamp.listener))?;
                let address = endpoint.address.ip().is_unspecified().then(|| datagram.destination.ip());
                known.own_addresses.binary_search(&datagram.source.ip()).is_err().then(|| Packet {
                    // SAFETY: the frame stays as it is until its queue is released, and `packets` is emptied
                    // before that. Outside this type they are borrowed from `self`.
                    bytes: unsafe { &*std::ptr::from_ref(datagram.payload) },
                    source: datagram.source,
                    local: Local { address, ..endpoint.local(stamp.listener.into()) },
                    arrived_ns: stamp.arrived_ns.wrapping_add(to_unix_ns),
                })
            };
            self.packets.extend(queue.frames().filter_map(read));
            counters.add(Counter::XdpReceived, count as u64);
            counters.add(Counter::BadFrame, (count - (self.packets.len() - before)) as u64);
            room -= count;
        }
    }

    #[inline]
    fn has_frames(&self) -> bool {
        self.own.queues.iter().any(|(_, queue)| queue.has_frames())
    }
}

/// Spreads destinations over a bond's ports. Each keeps to one, so that its messages stay in order.
#[inline]
fn interface_for(destination: SocketAddr, interfaces: &[usize]) -> usize {
    if let [only] = interfaces {
        return *only;
    }
    interfaces[foldhash::quality::FixedState::default().hash_one(destination) as usize % interfaces.len()]
}

impl Datapath for XdpPath {
    #[inline]
    fn exchange(&mut self, outbox: &Outbox, may_sleep: bool, counters: &Counters) -> io::Result<()> {
        self.flush(outbox, counters)?;
        self.packets.clear();
        self.own.queues.iter_mut().for_each(|(_, queue)| queue.release());

        let (sleeps, now_ns) = (may_sleep && !self.has_frames(), clock::monotonic_ns());
        let from_sockets =
            if sleeps || self.sockets.has_more() || now_ns > self.sockets_checked_ns + SOCKET_CHECK_NS {
                self.sockets_checked_ns = now_ns;
                let is_stalled = self.own.queues.iter().any(|(_, queue)| queue.is_stalled());
                let timeout_ms = if !sleeps {
                    0
                } else if is_stalled {
                    1
                } else {
                    -1
                };
                // Half a batch, so that a flood of fragments cannot shut the frames out.
                self.sockets.receive(
                    timeout_ms,
                    if self.own.queues.is_empty() { BATCH } else { BATCH / 2 },
                    counters,
                )?
            } else {
                self.sockets.forget_batch();
                0
            };
        if self.has_frames() {
            self.receive_frames(BATCH - from_sockets, counters);
        }
        Ok(())
    }

    #[inline]
    fn packets(&self) -> impl Iterator<Item = Packet<'_>> + Clone {
        self.sockets.packets().chain(self.packets.iter().copied())
    }

    fn stop_receiving(&mut self) -> io::Result<()> {
        self.sockets.stop_receiving()
    }

    #[inline]
    fn batch_size(&self) -> usize {
        self.packets.len() + self.sockets.batch_size()
    }

    #[inline]
    fn has_work(&self) -> bool {
        !self.packets.is_empty() || self.sockets.has_work()
    }

    fn take_undelivered(&mut self) -> impl Iterator<Item = BranchId> {
        self.sockets.take_undelivered()
    }

    #[inline]
    fn flush(&mut self, outbox: &Outbox, counters: &Counters) -> io::Result<()> {
        let (known, messages) = (self.own.next_hops.known.load(), outbox.messages());
        let (mut is_done, mut by_socket) = ([true; MAX_SENDS], 0);
        for (at, message) in
            messages.iter().enumerate().filter(|(_, message)| !message.envelope.local.transport.is_stream())
        {
            let envelope = &message.envelope;
            // Frames leave first, so what follows a message of its call through the socket must go that way too.
            let follows_by_socket = by_socket > 0
                && envelope.call_hash != 0
                && (0..at).any(|before| {
                    !is_done[before] && messages[before].envelope.call_hash == envelope.call_hash
                });
            match if follows_by_socket {
                Departure::BySocket
            } else {
                self.push(envelope, outbox.bytes_of(message), &known)
            } {
                Departure::Queued => counters.add(Counter::XdpSent, 1),
                Departure::RingFull => counters.add(Counter::SendFailed, 1),
                Departure::BySocket => (is_done[at], by_socket) = (false, by_socket + 1),
            }
        }
        for (_, queue) in &mut self.own.queues {
            counters.add(Counter::SendFailed, queue.transmit());
        }
        if by_socket > 0 {
            counters.add(Counter::XdpSentBySocket, by_socket);
            self.sockets.send(outbox, is_done, counters);
        }
        Ok(())
    }
}
