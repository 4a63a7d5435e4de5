//! The load generator's AF_XDP mode. It drives Portway's own datapath from many source addresses, which
//! costs far less for each packet than a socket does.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use portway::engine::{Counters, Endpoint, Envelope, Local, Outbox, Packet};
use portway::io::{Datapath, Features, Listener, MAX_SENDS, Xdp, XdpPath};
use portway::route::Transport;

pub struct Frames {
    pub sources: Vec<SocketAddr>,
    pub server: SocketAddr,
    _xdp: Xdp,
    path: XdpPath,
    outbox: Outbox,
    counters: Counters,
}

impl Frames {
    /// The sources are IPv4 addresses of this host, and the server is reached through `interface`.
    pub fn open(interface: &str, sources: &[IpAddr], server: SocketAddr) -> io::Result<Self> {
        let features = Features { timestamps: false, shared_sends: false, drops_acks: false };
        let listeners = [Listener::bind(
            Endpoint::sip((Transport::Udp, (Ipv4Addr::UNSPECIFIED, 0).into())),
            1,
            features,
        )?];
        let (xdp, mut queues) =
            Xdp::start(&[interface.to_owned()], &listeners, &[nix::sched::sched_getcpu()?])?;
        Ok(Self {
            sources: sources
                .iter()
                .map(|&ip| SocketAddr::new(ip, listeners[0].endpoint.address.port()))
                .collect(),
            server,
            _xdp: xdp,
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
                let local = Local { address: Some(self.sources[source].ip()), ..Local::default() };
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

    pub fn receive(&mut self, mut take: impl FnMut(&[u8])) -> io::Result<usize> {
        self.path.exchange(&self.outbox, false, &self.counters)?;
        Ok(self.path.packets().map(|packet| take(packet.bytes)).count())
    }
}
