//! Binds everything that a configuration listens on, or takes it over from the last router, before any of it answers.

use std::io;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use super::systemd::DescriptorStore;
use crate::config::Config;
use crate::engine::{Addresses, Endpoint, Protocol};
use crate::io::{Features, Listener, StreamListener};
use crate::route::Transport;

/// For systemd to close a socket that we have told it to let go of.
const RELEASE_WAIT: Duration = Duration::from_secs(5);
/// The kernel closes an io_uring's sockets only some time after its process has ended.
const TEARDOWN_WAIT: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub struct Listeners {
    pub udp: Vec<Listener>,
    pub streams: Vec<StreamListener>,
}

/// One listener that the configuration asks for.
#[derive(Clone, Copy)]
struct Wanted {
    endpoint: Endpoint,
    features: Features,
    workers: usize,
}

impl Listeners {
    pub fn bind(config: &Config, workers: usize, mut store: DescriptorStore) -> io::Result<Self> {
        let sip = config.startup.listen.iter().copied().map(Endpoint::sip);
        let both = |&address| {
            [Transport::Udp, Transport::Tcp].map(|transport| Endpoint {
                protocol: Protocol::Enum,
                transport,
                address,
            })
        };
        let wanted = sip.chain(config.startup.enum_listen.iter().flat_map(both)).map(|endpoint| {
            let drops_acks =
                config.drops_acks && endpoint.protocol == Protocol::Sip && !endpoint.transport.is_stream();
            Wanted {
                endpoint,
                features: Features {
                    timestamps: true,
                    shared_sends: true,
                    drops_acks,
                    floating: config.startup.floating,
                },
                workers,
            }
        });
        let wanted: Vec<_> =
            wanted.map(|wanted| (wanted, store.take(&wanted.name(), wanted.sockets()))).collect();
        let deadline = Instant::now() + if store.release_the_rest() { RELEASE_WAIT } else { TEARDOWN_WAIT };

        let mut bound = Self::default();
        for (wanted, inherited) in wanted {
            match inherited {
                Some(sockets) => bound.adopt(wanted, sockets)?,
                None => {
                    while bound.add(wanted).map(|()| false).or_else(|error| may_retry(error, deadline))? {
                        std::thread::sleep(Duration::from_millis(5));
                    }
                }
            }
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

    fn adopt(
        &mut self,
        Wanted { endpoint, features, .. }: Wanted,
        mut sockets: Vec<OwnedFd>,
    ) -> io::Result<()> {
        if endpoint.transport.is_stream() {
            self.streams.push(StreamListener::over(endpoint, sockets.remove(0))?);
        } else {
            self.udp.push(Listener::over(endpoint, sockets, features)?);
        }
        Ok(())
    }

    fn add(&mut self, wanted: Wanted) -> io::Result<()> {
        let Wanted { endpoint, features, workers } = wanted;
        let has_own_port = endpoint.address.port() != 0;
        let sockets = if endpoint.transport.is_stream() {
            let stream = self.bind_stream(wanted)?;
            vec![self.streams.push_mut(stream).descriptor()]
        } else {
            self.udp.push_mut(Listener::bind(endpoint, workers, features)?).descriptors()
        };
        if has_own_port {
            DescriptorStore::keep_sockets(&wanted.name(), &sockets);
        }
        Ok(())
    }

    /// ENUM's TCP follows its UDP, on whichever port that got.
    fn bind_stream(&mut self, Wanted { endpoint, features, workers }: Wanted) -> io::Result<StreamListener> {
        let Some(udp) = self.udp.last_mut().filter(|_| endpoint.protocol == Protocol::Enum) else {
            return StreamListener::bind(endpoint, features.floating);
        };
        let bound =
            StreamListener::bind(Endpoint { address: udp.endpoint.address, ..endpoint }, features.floating);
        let is_taken = bound.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::AddrInUse);
        // A port that the kernel found free for UDP may be taken for TCP, so the next try gets another.
        if is_taken && endpoint.address.port() == 0 {
            *udp = Listener::bind(Endpoint { transport: Transport::Udp, ..endpoint }, workers, features)?;
        }
        bound
    }
}

fn may_retry(error: io::Error, until: Instant) -> io::Result<bool> {
    if error.kind() == io::ErrorKind::AddrInUse && Instant::now() < until { Ok(true) } else { Err(error) }
}

impl Wanted {
    /// Sockets can be taken over only by a listener that would have made the same ones.
    fn name(&self) -> String {
        format!(
            "{}/{}{}",
            self.endpoint,
            self.endpoint.transport.name(),
            if self.features.drops_acks { "+acks" } else { "" }
        )
    }

    fn sockets(&self) -> usize {
        if self.endpoint.transport.is_stream() {
            1
        } else {
            self.workers + usize::from(self.features.drops_acks)
        }
    }
}
