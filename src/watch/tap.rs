//! Copies of the messages that a worker handles, for as long as a trace or a HEP export wants them.

use std::hash::BuildHasher;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use arc_swap::{ArcSwap, Guard};
use crossbeam_queue::ArrayQueue;

use crate::dns;
use crate::engine::{Addresses, Counter, Local, Now, Outbox, Packet, Protocol};
use crate::number::Number;
use crate::route::{Call, Peer, Routing, Transport};
use crate::sip::{Address, Message, StartLine, Uri};

const MAX_WAITING: usize = 16_384;
const MAX_WAITING_BYTES: usize = 16 << 20;
/// How many matching calls each worker follows by their Call-ID.
const FOLLOWED_CALLS: usize = 4096;

/// One message, received or sent.
#[derive(Debug)]
pub struct Capture {
    pub unix_ns: u64,
    pub is_sent: bool,
    pub protocol: Protocol,
    pub transport: Transport,
    pub local: SocketAddr,
    pub remote: SocketAddr,
    pub peer: Option<String>,
    /// Of one that was received, unless it waits for a dip.
    pub outcome: Option<Counter>,
    pub bytes: Box<[u8]>,
}

#[derive(Clone, Copy, Debug)]
pub enum Filter {
    Everything,
    PeersSip,
    /// Calls to or from numbers that start so.
    Prefix(Number),
}

#[derive(Debug)]
pub struct Tap {
    filter: Filter,
    waiting: ArrayQueue<Box<Capture>>,
    waiting_bytes: AtomicUsize,
    missed: AtomicU64,
}

impl Tap {
    pub fn next(&self) -> Option<Box<Capture>> {
        self.waiting.pop().inspect(|capture| _ = self.waiting_bytes.fetch_sub(capture.bytes.len(), Relaxed))
    }

    /// How many messages there has been no room for since the last call.
    pub fn take_missed(&self) -> u64 {
        self.missed.swap(0, Relaxed)
    }

    fn offer(&self, length: usize, capture: impl FnOnce() -> Capture) {
        let has_room =
            self.waiting_bytes.fetch_add(length, Relaxed) < MAX_WAITING_BYTES && !self.waiting.is_full();
        if !has_room || self.waiting.push(Box::new(capture())).is_err() {
            self.waiting_bytes.fetch_sub(length, Relaxed);
            self.missed.fetch_add(1, Relaxed);
        }
    }
}

/// The taps that are open.
#[derive(Clone, Debug, Default)]
pub struct Taps(Arc<ArcSwap<Vec<Arc<Tap>>>>);

/// Closes its tap when it is dropped.
#[derive(Debug)]
pub struct OpenTap {
    pub tap: Arc<Tap>,
    taps: Taps,
}

impl Taps {
    pub fn open(&self, filter: Filter) -> OpenTap {
        let (waiting_bytes, missed) = Default::default();
        let tap = Arc::new(Tap { filter, waiting: ArrayQueue::new(MAX_WAITING), waiting_bytes, missed });
        self.0.rcu(|open| open.iter().chain([&tap]).cloned().collect::<Vec<_>>());
        OpenTap { tap, taps: self.clone() }
    }

    #[inline]
    pub fn load(&self) -> Guard<Arc<Vec<Arc<Tap>>>> {
        self.0.load()
    }

    pub fn count_traces(&self) -> usize {
        self.load().iter().filter(|tap| !matches!(tap.filter, Filter::PeersSip)).count()
    }
}

impl Drop for OpenTap {
    fn drop(&mut self) {
        self.taps
            .0
            .rcu(|open| open.iter().filter(|tap| !Arc::ptr_eq(tap, &self.tap)).cloned().collect::<Vec<_>>());
    }
}

/// A worker's part, for the length of one event.
pub struct Tapping<'a> {
    pub taps: &'a [Arc<Tap>],
    pub routing: &'a Routing,
    pub addresses: &'a Addresses,
    pub now: Now,
    /// Hashes of a prefix and a Call-ID that matched it: a response does not repeat the Request-URI.
    pub followed: &'a mut Vec<u64>,
}

impl Tapping<'_> {
    pub fn received(&mut self, packet: &Packet, outcome: Option<Counter>) {
        self.offer(packet.bytes, packet.local, packet.source, false, outcome);
    }

    /// The outbox's messages, less the first `earlier`.
    pub fn sent(&mut self, outbox: &Outbox, earlier: usize) {
        for message in outbox.messages().iter().skip(earlier) {
            let local = message.envelope.local;
            let length_field =
                if local.protocol == Protocol::Enum && local.transport.is_stream() { 2 } else { 0 };
            let bytes = outbox.bytes_of(message).get(length_field..).unwrap_or_default();
            self.offer(bytes, local, message.envelope.destination, true, None);
        }
    }

    fn offer(
        &mut self,
        bytes: &[u8],
        local: Local,
        remote: SocketAddr,
        is_sent: bool,
        outcome: Option<Counter>,
    ) {
        let routing = self.routing;
        let (sender, next_hop) = (routing.sender(remote), || routing.next_hop_at(remote));
        let peer = if is_sent { routing.peer_at(remote).or_else(next_hop) } else { sender.or_else(next_hop) };
        for tap in self.taps {
            let is_wanted = match (tap.filter, local.protocol) {
                (Filter::Everything, _) => true,
                (Filter::PeersSip, protocol) => {
                    protocol == Protocol::Sip
                        && !matches!(
                            outcome,
                            Some(Counter::UnknownSource | Counter::NotSip | Counter::KeepAlive)
                        )
                }
                (Filter::Prefix(prefix), Protocol::Sip) => self.concerns(prefix, bytes, peer),
                (Filter::Prefix(prefix), Protocol::Enum) => {
                    starts_with(bytes.get(dns::HEADER_BYTES..).and_then(dns::leading_number), prefix)
                }
            };
            if is_wanted {
                tap.offer(bytes.len(), || Capture {
                    unix_ns: self.now.unix_ns,
                    is_sent,
                    protocol: local.protocol,
                    transport: local.transport,
                    local: self.addresses.known_as(local).unwrap_or(remote),
                    remote,
                    peer: peer.map(|peer| peer.name.clone()),
                    outcome,
                    bytes: bytes.into(),
                });
            }
        }
    }

    fn concerns(&mut self, prefix: Number, bytes: &[u8], peer: Option<&Peer>) -> bool {
        let mut message = Message::EMPTY;
        if !message.read(bytes) {
            return false;
        }
        let stranger = Peer { plan: self.routing.policy.network.plan, ..Peer::default() };
        let peer = peer.unwrap_or(&stranger);
        let called = || match message.start {
            StartLine::Request { uri, .. } => Some(Call::new(peer, &Uri::parse(uri).ok()?, 0).callee()?.0),
            StartLine::Response { .. } => None,
        };
        let parties = [message.to, message.from].map(|address| peer.number_in(Address::parse(address)?.uri));
        let mark = foldhash::quality::FixedState::default().hash_one((prefix, message.call_id));
        self.followed.resize(FOLLOWED_CALLS, 0);
        let place = &mut self.followed[mark as usize % FOLLOWED_CALLS];
        let is_match =
            *place == mark || parties.into_iter().chain([called()]).any(|number| starts_with(number, prefix));
        if is_match && !message.call_id.is_empty() {
            *place = mark;
        }
        is_match
    }
}

fn starts_with(number: Option<Number>, prefix: Number) -> bool {
    number.is_some_and(|number| number.digits().starts_with(prefix.digits()))
}
