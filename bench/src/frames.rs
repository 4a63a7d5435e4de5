//! The load generator's AF_XDP mode. It drives Portway's own datapath from many sources, which
//! costs far less for each packet than a socket does.

use std::io;
use std::net::{IpAddr, SocketAddr};

use portway::engine::{Counter, Counters, Endpoint, Envelope, Local, Outbox, Packet};
use portway::io::{Datapath, Features, KeptPrograms, Listener, MAX_SENDS, Modes, Xdp, XdpPath};
use portway::route::Transport;

pub struct Frames {
    pub sources: Vec<SocketAddr>,
    pub server: SocketAddr,
    xdp: Xdp,
    path: XdpPath,
    outbox: Outbox,
    counters: Counters,
}

impl Frames {
    /// Each source is an address of this host, and gets a port of its own. The server is reached through `interface`.
    pub fn open(interface: &str, sources: &[IpAddr], server: SocketAddr) -> io::Result<Self> {
        let features =
            Features { floating: false, timestamps: false, shared_sends: false, drops_acks: false };
        let bind = |&ip| Listener::bind(Endpoint::sip((Transport::Udp, SocketAddr::new(ip, 0))), 1, features);
        let listeners = sources.iter().map(bind).collect::<io::Result<Vec<_>>>()?;
        let (modes, core) = (Modes { zero_copy: true, generic: true }, nix::sched::sched_getcpu()?);
        let (xdp, mut queues) =
            Xdp::start(&[interface.to_owned()], modes, KeptPrograms::default(), &listeners, &[Some(core)])?;
        Ok(Self {
            sources: listeners.iter().map(|listener| listener.endpoint.address).collect(),
            server,
            xdp,
            path: XdpPath::alone(queues.remove(0), &listeners),
            outbox: Outbox::new(MAX_SENDS),
            counters: Counters::default(),
        })
    }

    /// Each message comes with the position of its source.
    pub fn send<'a>(&mut self, messages: impl Iterator<Item = (usize, &'a [u8])>) -> io::Result<()> {
        let mut messages = messages.peekable();
        while messages.peek().is_some() {
            for (source, bytes) in messages.by_ref().take(MAX_SENDS) {
                let local = Local { listener: source as u16, ..Local::default() };
                let envelope =
                    Envelope::reply_to(&Packet { bytes, source: self.server, local, arrived_ns: 0 });
                self.outbox.push(envelope, |out| {
                    out.put(bytes);
                });
            }
            self.path.flush(&self.outbox, &self.counters)?;
            self.outbox.clear();
        }
        Ok(())
    }

    pub fn drops(&self) -> u64 {
        self.counters.get(Counter::SendFailed) + self.xdp.drops_and_acks(0).0
    }

    pub fn receive(&mut self, mut take: impl FnMut(&[u8])) -> io::Result<usize> {
        self.path.exchange(&self.outbox, false, &self.counters)?;
        Ok(self.path.packets().map(|packet| take(packet.bytes)).count())
    }
}
