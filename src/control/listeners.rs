//! Binds everything that a configuration listens on, before any of it answers.

use std::io;
use std::net::SocketAddr;

use crate::config::Config;
use crate::engine::{Addresses, Endpoint, Protocol};
use crate::io::{Features, Listener, StreamListener};
use crate::route::Transport;

#[derive(Debug, Default)]
pub struct Listeners {
    pub udp: Vec<Listener>,
    pub streams: Vec<StreamListener>,
}

impl Listeners {
    pub fn bind(config: &Config, workers: usize) -> io::Result<Self> {
        let mut bound = Self::default();
        let features = Features { timestamps: true, shared_sends: true, drops_acks: config.drops_acks };
        for endpoint in config.startup.listen.iter().copied().map(Endpoint::sip) {
            if endpoint.transport.is_stream() {
                bound.streams.push(StreamListener::bind(endpoint)?);
            } else {
                bound.udp.push(Listener::bind(endpoint, workers, features)?);
            }
        }
        for &address in &config.startup.enum_listen {
            let bind = || bind_enum(address, workers, Features { drops_acks: false, ..features });
            // A port that the kernel chose for UDP may be taken for TCP.
            let (udp, tcp) =
                (0..10).filter(|_| address.port() == 0).fold(bind(), |bound, _| bound.or_else(|_| bind()))?;
            bound.udp.push(udp);
            bound.streams.push(tcp);
        }
        Ok(bound)
    }

    pub fn addresses(&self) -> Addresses {
        Addresses(
            self.udp
                .iter()
                .map(|udp| udp.endpoint)
                .chain(self.streams.iter().map(|stream| stream.endpoint))
                .collect(),
        )
    }
}

fn bind_enum(
    address: SocketAddr,
    workers: usize,
    features: Features,
) -> io::Result<(Listener, StreamListener)> {
    let udp = Listener::bind(
        Endpoint { protocol: Protocol::Enum, transport: Transport::Udp, address },
        workers,
        features,
    )?;
    let tcp = StreamListener::bind(Endpoint { transport: Transport::Tcp, ..udp.endpoint })?;
    Ok((udp, tcp))
}
