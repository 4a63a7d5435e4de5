//! The open connections, by transport and remote address. A worker sends on one by adding to its
//! queue; it never waits, and takes no lock once the connection is open.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use arc_swap::ArcSwap;
use crossbeam_queue::SegQueue;
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};

use super::limits::{MAX_BACKLOG_BYTES, MAX_CONNECTIONS, MAX_CONNECTIONS_PER_ADDRESS};
use crate::engine::{Envelope, Local, Protocol};
use crate::io::Mail;
use crate::route::Transport;

#[derive(Debug)]
pub(super) struct Link {
    pub remote: SocketAddr,
    pub local: Local,
    /// Tells the connection's writer that there is something to do.
    pub work: Notify,
    /// This and the next are bounded by `queued_bytes`.
    queue: Queue,
    /// Requests that go over UDP instead if the connection is slow to open.
    impatient: Queue,
    queued_bytes: AtomicUsize,
    is_connecting: AtomicBool,
    is_closed: AtomicBool,
}

impl Link {
    pub fn pop(&self) -> Option<(Envelope, Box<[u8]>)> {
        self.pop_from(&self.impatient).or_else(|| self.pop_from(&self.queue))
    }

    fn pop_from(&self, queue: &Queue) -> Option<(Envelope, Box<[u8]>)> {
        let (envelope, message) = queue.pop()?;
        self.queued_bytes.fetch_sub(message.len(), SeqCst);
        Some((envelope, message))
    }

    fn key(&self) -> Key {
        (self.local.protocol, self.local.transport, self.local.address, self.remote)
    }
}

/// A peer may connect to two of our ports or addresses from one of its own.
type Key = (Protocol, Transport, Option<IpAddr>, SocketAddr);
type Queue = SegQueue<(Envelope, Box<[u8]>)>;
type Open = HashMap<Key, Arc<Link>, foldhash::fast::RandomState>;

#[derive(Debug)]
pub struct Links {
    /// Copied on each change, which is rare beside sending.
    open: ArcSwap<Open>,
    /// To the stream threads: links that need a connection. There are no more than there may be connections.
    dialers: Vec<mpsc::UnboundedSender<Arc<Link>>>,
    /// Those whose last connection was slow to open, or never did.
    slow: Mutex<HashSet<Key>>,
    pub(in crate::io) mail: Mail,
}

pub(super) type ToDial = mpsc::UnboundedReceiver<Arc<Link>>;

impl Links {
    pub(super) fn new(threads: usize, mail: Mail) -> (Self, Vec<ToDial>) {
        let (dialers, to_dial) = (0..threads).map(|_| mpsc::unbounded_channel()).unzip();
        (Self { open: ArcSwap::default(), dialers, slow: Mutex::default(), mail }, to_dial)
    }

    pub fn count(&self) -> usize {
        self.open.load().len()
    }

    /// Queues a message, and has a connection opened if there is none. False if it is dropped.
    pub(in crate::io) fn send(&self, envelope: &Envelope, message: &[u8]) -> bool {
        let listening = SocketAddr::new(envelope.destination.ip(), envelope.listening_port);
        let find = |address| {
            self.open
                .load()
                .get(&(envelope.local.protocol, envelope.local.transport, envelope.local.address, address))
                .cloned()
        };
        let link = find(envelope.destination)
            .or_else(|| find(listening))
            .or_else(|| self.dial(listening, envelope.local))
            .or_else(|| find(listening));
        let Some(link) = link.filter(|link| link.queued_bytes.load(SeqCst) < MAX_BACKLOG_BYTES) else {
            self.mail.report_undelivered(envelope);
            return false;
        };
        let is_impatient = envelope.has_udp_fallback && link.is_connecting.load(SeqCst);
        if is_impatient && self.slow.lock().contains(&link.key()) {
            self.mail.report_undelivered(envelope);
            return true;
        }
        link.queued_bytes.fetch_add(message.len(), SeqCst);
        (if is_impatient { &link.impatient } else { &link.queue }).push((*envelope, message.into()));
        link.work.notify_one();
        // It may have closed since it was found, with nobody left to empty its queue.
        !link.is_closed.load(SeqCst) || self.fail_queued(&link) == 0
    }

    /// The connection is still being opened, and requests that can do without it stop waiting.
    pub(super) fn note_slow(&self, link: &Link) {
        let mut slow = self.slow.lock();
        if slow.len() >= MAX_CONNECTIONS {
            slow.clear();
        }
        slow.insert(link.key());
        drop(slow);
        while let Some((envelope, _)) = link.pop_from(&link.impatient) {
            self.mail.report_undelivered(&envelope);
        }
    }

    pub(super) fn note_connected(&self, link: &Link) {
        link.is_connecting.store(false, SeqCst);
        self.slow.lock().remove(&link.key());
    }

    fn dial(&self, remote: SocketAddr, local: Local) -> Option<Arc<Link>> {
        // A DNS client that has hung up wants no answer.
        let link = (local.protocol == Protocol::Sip).then(|| self.add(remote, local, false))??;
        self.dialers[self.count() % self.dialers.len()].send(Arc::clone(&link)).ok().map(|()| link)
    }

    /// `None` if a limit has been reached, or if there is a link already. One that we have accepted replaces that.
    pub(super) fn add(&self, remote: SocketAddr, local: Local, is_accepted: bool) -> Option<Arc<Link>> {
        let (queue, impatient, queued_bytes, is_closed) = Default::default();
        let is_connecting = AtomicBool::new(!is_accepted);
        let link = Arc::new(Link {
            remote,
            local,
            work: Notify::new(),
            queue,
            impatient,
            queued_bytes,
            is_connecting,
            is_closed,
        });
        let mut is_added = false;
        self.open.rcu(|open| {
            let from_there = open.keys().filter(|(.., address)| address.ip() == remote.ip()).count();
            is_added = open.len() < MAX_CONNECTIONS
                && from_there < MAX_CONNECTIONS_PER_ADDRESS
                && (is_accepted || !open.contains_key(&link.key()));
            if !is_added {
                return Arc::clone(open);
            }
            let mut open = Open::clone(open);
            open.insert(link.key(), Arc::clone(&link));
            Arc::new(open)
        });
        is_added.then_some(link)
    }

    /// Takes a link out of use, and returns how many messages were still waiting on it.
    pub(super) fn close(&self, link: &Arc<Link>) -> u64 {
        self.open.rcu(|open| {
            let mut open = Open::clone(open);
            open.retain(|_, other| !Arc::ptr_eq(other, link));
            open
        });
        link.is_closed.store(true, SeqCst);
        self.fail_queued(link)
    }

    fn fail_queued(&self, link: &Link) -> u64 {
        std::iter::from_fn(|| link.pop())
            .inspect(|(envelope, _)| self.mail.report_undelivered(envelope))
            .count() as u64
    }
}
