//! The thread that keeps the steered endpoints and the next hops in step with the kernel's tables.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, poll};

use super::interface::{Served, refuse_shared_program};
use super::link::{Link, Mac};
use super::netlink::{Netlink, Route, Tables};
use super::next_hops::{Known, MAX_DESTINATIONS, NextHops, Path, resolve};
use super::steering::Steering;

/// The kernel does not announce a path's new MTU, nor every change of a bond, so all is read again this often.
const REFRESH_MS: u16 = 1000;
/// Workers ask again for what they still use, so the table holds recent destinations only.
const FORGET_AFTER: Duration = Duration::from_secs(600);

#[derive(Debug)]
pub struct Watcher {
    next_hops: Arc<NextHops>,
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Watcher {
    /// Steering has begun when this returns.
    pub fn start(
        steering: Arc<Steering>,
        next_hops: Arc<NextHops>,
        interfaces: Vec<Served>,
    ) -> io::Result<Self> {
        let (changes, stop) = (Netlink::subscribe()?, Arc::new(AtomicBool::new(false)));
        let mut state = State {
            netlink: Netlink::open()?,
            steering,
            next_hops: Arc::clone(&next_hops),
            interfaces,
            asked: HashMap::new(),
        };
        state.refresh()?;
        let is_stopped = Arc::clone(&stop);
        let thread = thread::Builder::new().name("next-hops".to_owned()).spawn(move || {
            let mut last_error = None;
            while !is_stopped.load(Ordering::SeqCst) {
                let _ = poll(
                    &mut [changes.as_fd(), state.next_hops.bell.as_fd()]
                        .map(|fd| PollFd::new(fd, PollFlags::POLLIN)),
                    REFRESH_MS,
                );
                // What changed does not matter, nor whether notices were lost, since everything is read again.
                let is_drained = |_: &u32| {
                    changes
                        .recv(&mut &mut [0; 1][..], 0)
                        .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
                };
                (0..10_000).find(is_drained);
                let started = Instant::now();
                let error = state.refresh().err().map(|error| error.to_string());
                if let Some(error) = error.as_ref().filter(|_| error != last_error) {
                    tracing::warn!("AF_XDP cannot follow the host's network: {error}");
                }
                last_error = error;
                // However busy the tables are, this takes a tenth of a core at most.
                thread::park_timeout((9 * started.elapsed()).max(Duration::from_millis(2)));
            }
        })?;
        Ok(Self { next_hops, stop, thread: Some(thread) })
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::SeqCst);
        self.next_hops.ring();
        if let Some(thread) = self.thread.take() {
            thread.thread().unpark();
            let _ = thread.join();
        }
    }
}

struct State {
    netlink: Netlink,
    steering: Arc<Steering>,
    next_hops: Arc<NextHops>,
    interfaces: Vec<Served>,
    asked: HashMap<Path, Instant>,
}

impl State {
    fn refresh(&mut self) -> io::Result<()> {
        self.netlink.dscp = self.next_hops.dscp.load(Ordering::SeqCst);
        let now = Instant::now();
        self.asked.retain(|_, asked| now < *asked + FORGET_AFTER);
        for path in self.next_hops.take_wanted() {
            if self.asked.len() < MAX_DESTINATIONS {
                self.asked.insert(path, now);
            }
        }
        // A VF can be added at any time.
        let mut interfaces = self.interfaces.iter();
        if let Err(reason) =
            interfaces.try_for_each(|served| refuse_shared_program(&mut self.netlink, served))
        {
            return self.steering.follow(&[]).and(Err(reason));
        }
        let (own_addresses, port_spans) =
            (self.netlink.addresses()?, self.netlink.ports_that_rules_tell_apart()?);
        let mut tables =
            Remembering { netlink: &mut self.netlink, links: HashMap::new(), neighbours: HashMap::new() };
        let indexes: Vec<u32> = self.interfaces.iter().map(|served| served.index).collect();
        let next_hops = self.asked.keys().map(|&path| (path, resolve(&mut tables, &indexes, path))).collect();
        let known = Arc::new(Known { next_hops, own_addresses, port_spans });
        if known != *self.next_hops.known.load() {
            self.next_hops.known.store(Arc::clone(&known));
        }
        self.steering.follow(&known.own_addresses)
    }
}

/// Most destinations share a link and a gateway, so one refresh asks about each only once.
struct Remembering<'a> {
    netlink: &'a mut Netlink,
    links: HashMap<u32, Option<Link>>,
    neighbours: HashMap<(u32, IpAddr), Option<Mac>>,
}

impl Tables for Remembering<'_> {
    fn link(&mut self, index: u32) -> Option<Link> {
        self.links.entry(index).or_insert_with(|| self.netlink.link(index)).clone()
    }

    fn route(&mut self, from: SocketAddr, to: SocketAddr) -> Option<Route> {
        self.netlink.route(from, to)
    }

    fn neighbour(&mut self, link: u32, address: IpAddr) -> Option<Mac> {
        *self.neighbours.entry((link, address)).or_insert_with(|| self.netlink.neighbour(link, address))
    }
}
