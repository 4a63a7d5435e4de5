//! The stream threads: each accepts on every stream listener, and opens the connections that workers ask for.

use std::cell::RefCell;
use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rustls::pki_types::ServerName;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::task::{LocalSet, spawn_local};
use tokio::time::timeout;

use super::connection::{Context, Failure, drive};
use super::limits::{
    CONNECT_TIMEOUT, FALLBACK_AFTER, KEEP_ALIVE_AFTER, MAX_CONNECTIONS, UNACKNOWLEDGED_TIMEOUT,
};
use super::links::{Link, Links, ToDial};
use super::session::Session;
use super::wire::Wire;
use crate::engine::{Counter, Counters, Endpoint, Local, Outbox};
use crate::io::StreamService;
use crate::io::{Mail, affinity, clock, set_dscp};
use crate::route::Transport;

#[derive(Debug)]
pub struct StreamListener {
    /// With the port that the kernel chose, if 0 was asked for.
    pub endpoint: Endpoint,
    socket: std::net::TcpListener,
}

impl StreamListener {
    pub fn bind(endpoint: Endpoint, is_floating: bool) -> io::Result<Self> {
        let bound =
            listen_on(endpoint.address, is_floating).and_then(|socket| Self::over(endpoint, socket.into()));
        bound.map_err(|error| crate::io::listener::explain(endpoint, &error))
    }

    /// From a socket that is listening already.
    pub fn over(endpoint: Endpoint, socket: OwnedFd) -> io::Result<Self> {
        let socket = std::net::TcpListener::from(socket);
        socket.set_nonblocking(true)?;
        Ok(Self { endpoint: Endpoint { address: socket.local_addr()?, ..endpoint }, socket })
    }

    pub fn descriptor(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// A socket that does not block, and that takes IPv6 alone if its address is that.
pub fn listen_on(address: SocketAddr, is_floating: bool) -> io::Result<std::net::TcpListener> {
    let socket = socket2::Socket::new(socket2::Domain::for_address(address), socket2::Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    crate::io::listener::set_floating(&socket, address, is_floating)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.bind(&address.into())?;
    socket.listen(1024)?;
    socket.set_nonblocking(true)?;
    Ok(socket.into())
}

/// The threads end with the process.
#[derive(Debug)]
pub struct StreamThreads {
    pub links: Arc<Links>,
    /// One for each thread.
    pub counters: Vec<Arc<Counters>>,
    to_dial: Vec<ToDial>,
    threads: Vec<JoinHandle<()>>,
}

impl StreamThreads {
    pub fn new(count: usize, mail: Mail) -> Self {
        let (links, to_dial) = Links::new(count, mail);
        Self {
            links: Arc::new(links),
            counters: (0..count).map(|_| Arc::default()).collect(),
            to_dial,
            threads: Vec::new(),
        }
    }

    /// `first_listener` is the position of `listeners` in the engine's addresses.
    pub fn start<S: StreamService>(
        &mut self,
        listeners: &[StreamListener],
        first_listener: usize,
        cores: impl Iterator<Item = affinity::Core>,
        (uses_uring, dscp): (bool, u8),
        mut service: impl FnMut(usize, Arc<Counters>) -> S,
    ) -> io::Result<()> {
        raise_descriptor_limit();
        // The connections that they accept inherit it.
        listeners
            .iter()
            .try_for_each(|listener| set_dscp(&listener.socket, listener.endpoint.address, dscp))?;
        for (index, (to_dial, core)) in self.to_dial.drain(..).zip(cores).enumerate() {
            let copy = |(at, listener): (usize, &StreamListener)| {
                Ok((listener.endpoint.local(first_listener + at), listener.socket.try_clone()?))
            };
            let sockets = listeners.iter().enumerate().map(copy).collect::<io::Result<Vec<_>>>()?;
            let (counters, links) = (Arc::clone(&self.counters[index]), Arc::clone(&self.links));
            let (service, (failed, started)) = (service(index, Arc::clone(&counters)), mpsc::channel());
            self.threads.push(thread::Builder::new().name(format!("stream-{index}")).spawn(move || {
                affinity::pin(core);
                let context = Rc::new(Context {
                    service: RefCell::new(service),
                    outbox: RefCell::new(Outbox::new(2)),
                    counters,
                    links,
                    dscp,
                });
                let _ = failed.send(run(uses_uring, sockets, to_dial, context, &failed));
            })?);
            started.recv().map_err(io::Error::other)??;
        }
        Ok(())
    }

    pub fn has_failed(&self) -> bool {
        self.threads.iter().any(JoinHandle::is_finished)
    }
}

type Sockets = Vec<(Local, std::net::TcpListener)>;
type Started = mpsc::Sender<io::Result<()>>;

fn run<S: StreamService>(
    uses_uring: bool,
    sockets: Sockets,
    to_dial: ToDial,
    context: Rc<Context<S>>,
    started: &Started,
) -> io::Result<()> {
    if uses_uring {
        tokio_uring::Runtime::new(&tokio_uring::builder())?
            .block_on(serve::<tokio_uring::net::TcpStream, S>(sockets, to_dial, context, started))
    } else {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        LocalSet::new().block_on(&runtime, serve::<TcpStream, S>(sockets, to_dial, context, started))
    }
}

async fn serve<W: Wire, S: StreamService>(
    sockets: Sockets,
    mut to_dial: ToDial,
    context: Rc<Context<S>>,
    started: &Started,
) -> io::Result<()> {
    for (local, socket) in sockets {
        spawn_local(accept::<W, S>(TcpListener::from_std(socket)?, local, Rc::clone(&context)));
    }
    let _ = started.send(Ok(()));
    while let Some(link) = to_dial.recv().await {
        let context = Rc::clone(&context);
        spawn_local(async move {
            let connected =
                connect(&link, &context).await.map_err(|error| Failure(Counter::ConnectFailed, error));
            run_connection::<W, S>(connected, &link, &context).await;
        });
    }
    Ok(())
}

async fn accept<W: Wire, S: StreamService>(listener: TcpListener, local: Local, context: Rc<Context<S>>) {
    loop {
        let Ok((stream, remote)) = listener.accept().await else {
            // Most likely out of descriptors; trying again at once would spin.
            context.counters.add(Counter::ConnectionRefused, 1);
            tokio::time::sleep(Duration::from_millis(50)).await;
            continue;
        };
        let local = Local { address: stream.local_addr().ok().map(|own| own.ip()), ..local };
        let is_a_peer = context.service.borrow().admits(remote);
        let Some(link) = is_a_peer.then(|| context.links.add(remote, local, true)).flatten() else {
            context.counters.add(Counter::ConnectionRefused, 1);
            continue;
        };
        let tls = (local.transport == Transport::Tls).then(|| {
            let config = context
                .service
                .borrow()
                .tls()
                .server
                .ok_or_else(|| io::Error::other("there is no [tls] certificate"))?;
            rustls::ServerConnection::new(config).map(Into::into).map_err(io::Error::other)
        });
        let accepted = tls
            .transpose()
            .map(|tls| (stream, Session::new(local.protocol, tls)))
            .map_err(|error| Failure(Counter::TlsFailed, error));
        let context = Rc::clone(&context);
        spawn_local(async move { run_connection::<W, S>(accepted, &link, &context).await });
    }
}

async fn connect<S: StreamService>(link: &Link, context: &Context<S>) -> io::Result<(TcpStream, Session)> {
    let tls = (link.local.transport == Transport::Tls).then(|| {
        let service = context.service.borrow();
        let config = service
            .tls()
            .client
            .ok_or_else(|| io::Error::other("there is no [tls] ca to check its certificate with"))?;
        let name = service
            .server_name(link.remote)
            .map_or(Ok(link.remote.ip().into()), ServerName::try_from)
            .map_err(io::Error::other)?;
        rustls::ClientConnection::new(config, name).map(Into::into).map_err(io::Error::other)
    });
    let session = Session::new(link.local.protocol, tls.transpose()?);
    let socket = if link.remote.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // Peers know us by address, so it must be the one in our Via.
    link.local.address.map_or(Ok(()), |own| socket.bind(SocketAddr::new(own, 0)))?;
    set_dscp(&socket, link.remote, context.dscp)?;
    let mut connecting = std::pin::pin!(timeout(CONNECT_TIMEOUT, socket.connect(link.remote)));
    let connected = match timeout(FALLBACK_AFTER, &mut connecting).await {
        Ok(connected) => connected,
        Err(_) => {
            context.links.note_slow(link);
            connecting.await
        }
    };
    let stream = connected??;
    context.links.note_connected(link);
    Ok((stream, session))
}

async fn run_connection<W: Wire, S: StreamService>(
    opened: Result<(TcpStream, Session), Failure>,
    link: &Arc<Link>,
    context: &Context<S>,
) {
    let ended = async {
        let (stream, session) = opened?;
        context.counters.add(Counter::ConnectionOpened, 1);
        let wire = stream
            .set_nodelay(true)
            .and_then(|()| {
                SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEP_ALIVE_AFTER))
            })
            .and_then(|()| SockRef::from(&stream).set_tcp_user_timeout(Some(UNACKNOWLEDGED_TIMEOUT)))
            .and_then(|()| W::adopt(stream))
            .map_err(|error| Failure(Counter::ConnectionBroken, error))?;
        drive(wire, session, link, context).await
    };
    if let Err(Failure(counter, error)) = ended.await {
        context.counters.add(counter, 1);
        // At most one line a second, so that a flood cannot fill the log or block on it.
        static LOGGED_AT: AtomicU64 = AtomicU64::new(0);
        let second = clock::now().ticks_ms / 1000;
        if counter != Counter::ConnectionBroken && LOGGED_AT.swap(second, Ordering::Relaxed) != second {
            tracing::warn!("{}:{}: {error}", link.local.transport.name(), link.remote);
        }
    }
    context.counters.add(Counter::SendFailed, context.links.close(link));
}

/// The usual soft limit is 1,024, for the sake of `select`, which we do not use.
fn raise_descriptor_limit() {
    use nix::sys::resource::{Resource, getrlimit, setrlimit};
    if let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, soft.max(hard.min(4 * MAX_CONNECTIONS as u64)), hard);
    }
}
