//! The HTTP listeners and their connections, each within its limits.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Context;
use axum::{Extension, Router};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tower_layer::Layer;

use super::{Api, MAX_THREADS, routes};
use crate::config::HttpListener;
use crate::control::lock;
use crate::control::orders::keep_house_informed;
use crate::control::watch::Monitor;

const MAX_CONNECTIONS: usize = 512;
const MAX_CONNECTIONS_PER_ADDRESS: usize = 128;
const MAX_HEAD_BYTES: usize = 32 << 10;
/// For a handshake, a request's head, its body, its turn, and an answer to be taken. An idle connection gets as long.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Who a request is from.
#[derive(Clone, Copy, Debug)]
pub struct Visitor {
    pub address: IpAddr,
    pub listener: HttpListener,
}

#[derive(Debug)]
pub struct Sockets(Vec<(HttpListener, std::net::TcpListener)>);

impl Sockets {
    pub fn bind(listeners: &[HttpListener]) -> anyhow::Result<Self> {
        let bind = |listener: &HttpListener| {
            let socket = crate::io::listen_on(listener.address)?;
            io::Result::Ok((HttpListener { address: socket.local_addr()?, ..*listener }, socket))
        };
        let bound = listeners
            .iter()
            .map(|listener| bind(listener).with_context(|| format!("cannot listen on {listener}")));
        bound.collect::<Result<_, _>>().map(Self)
    }

    /// With the ports that the kernel chose.
    pub fn listeners(&self) -> Vec<HttpListener> {
        self.0.iter().map(|(listener, _)| *listener).collect()
    }

    /// The thread ends with the process.
    pub fn serve(self, monitor: &Arc<Monitor>) -> io::Result<()> {
        if self.0.is_empty() {
            return Ok(());
        }
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .thread_name("http")
            .max_blocking_threads(MAX_THREADS)
            .build()?;
        let (api, open) = (Arc::new(Api::new(Arc::clone(monitor))), Open::default());
        for (listener, socket) in self.0 {
            let _inside = runtime.enter();
            runtime.spawn(accept(TcpListener::from_std(socket)?, listener, Arc::clone(&api), open.clone()));
            tracing::info!("serving {listener}/");
        }
        let run = move || runtime.block_on(keep_house_informed(Arc::clone(&api.desk)));
        std::thread::Builder::new().name("http".to_owned()).spawn(run).map(drop)
    }
}

/// The connections from each address.
#[derive(Clone, Debug, Default)]
struct Open(Arc<Mutex<HashMap<IpAddr, usize>>>);

struct Seat(Open, IpAddr);

impl Open {
    fn seat(&self, address: IpAddr) -> Option<Seat> {
        let mut open = lock(&self.0);
        let has_room = open.values().sum::<usize>() < MAX_CONNECTIONS
            && open.get(&address).is_none_or(|&own| own < MAX_CONNECTIONS_PER_ADDRESS);
        has_room.then(|| {
            *open.entry(address).or_default() += 1;
            Seat(self.clone(), address)
        })
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        lock(&self.0.0).retain(|address, count| {
            *count -= usize::from(*address == self.1);
            *count > 0
        });
    }
}

async fn accept(socket: TcpListener, listener: HttpListener, api: Arc<Api>, open: Open) {
    let routes = routes(Arc::clone(&api));
    loop {
        let Ok((stream, remote)) = socket.accept().await else {
            // Most likely out of descriptors; trying again at once would spin.
            tokio::time::sleep(Duration::from_millis(50)).await;
            continue;
        };
        let Some(seat) = open.seat(remote.ip()) else { continue };
        let (api, routes) = (Arc::clone(&api), routes.clone());
        tokio::spawn(async move {
            // A client that breaks off has nobody to be told.
            let _ = converse(stream, Visitor { address: remote.ip(), listener }, &api, routes).await;
            drop(seat);
        });
    }
}

async fn converse(stream: TcpStream, visitor: Visitor, api: &Api, routes: Router) -> anyhow::Result<()> {
    stream.set_nodelay(true)?;
    // It also ends a connection whose client does not read.
    socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(PATIENCE))?;
    if !visitor.listener.is_tls {
        return speak(stream, visitor, routes).await;
    }
    let tls = api.monitor.keeper.live.tls().web_server.context("there is no certificate")?;
    speak(timeout(PATIENCE, TlsAcceptor::from(tls).accept(stream)).await??, visitor, routes).await
}

async fn speak(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    visitor: Visitor,
    routes: Router,
) -> anyhow::Result<()> {
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(PATIENCE).max_header_size(MAX_HEAD_BYTES);
    let service = TowerToHyperService::new(Extension(visitor).layer(routes));
    Ok(builder.serve_connection(TokioIo::new(stream), service).await?)
}
