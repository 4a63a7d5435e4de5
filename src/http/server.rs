//! The HTTP listeners and their connections, each within its limits.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use axum::{Extension, Router};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tower_layer::Layer;

use super::api::{Api, CLIENT_TIMEOUT, MAX_THREADS};
use super::guard::Client;
use super::routes::routes;
use crate::config::HttpListener;
use crate::live::Alarms;
use crate::orders::run_pending_steps;

const MAX_CONNECTIONS: usize = 512;
const MAX_CONNECTIONS_PER_ADDRESS: usize = 128;
const MAX_HEAD_BYTES: usize = 32 << 10;

#[derive(Debug)]
pub struct Sockets(Vec<(HttpListener, std::net::TcpListener)>);

impl Sockets {
    pub fn bind(listeners: &[HttpListener], is_floating: bool) -> anyhow::Result<Self> {
        let bind = |listener: &HttpListener| {
            let socket = crate::io::listen_on(listener.address, is_floating)?;
            io::Result::Ok((HttpListener { address: socket.local_addr()?, ..*listener }, socket))
        };
        let bound = listeners
            .iter()
            .map(|listener| bind(listener).with_context(|| format!("cannot listen on {listener}")));
        bound.collect::<Result<_, _>>().map(Self)
    }

    /// With the port that the kernel chose, where 0 was asked for.
    pub fn listeners(&self) -> Vec<HttpListener> {
        self.0.iter().map(|(listener, _)| *listener).collect()
    }

    /// The thread also carries out orders' pending steps, and ends with the process.
    pub fn serve(self, api: Api, alarms: Alarms) -> io::Result<()> {
        if self.0.is_empty() {
            return Ok(());
        }
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .thread_name("http")
            .max_blocking_threads(MAX_THREADS)
            .build()?;
        let (api, open) = (Arc::new(api), OpenConnections::default());
        for (listener, socket) in self.0 {
            let _inside = runtime.enter();
            runtime.spawn(accept(TcpListener::from_std(socket)?, listener, Arc::clone(&api), open.clone()));
            tracing::info!("serving {listener}/");
        }
        let run = move || runtime.block_on(run_pending_steps(Arc::clone(&api.orders), alarms));
        std::thread::Builder::new().name("http".to_owned()).spawn(run).map(drop)
    }
}

/// The connections from each address.
#[derive(Clone, Debug, Default)]
struct OpenConnections(Arc<Mutex<HashMap<IpAddr, usize>>>);

struct ConnectionSlot(OpenConnections, IpAddr);

impl OpenConnections {
    fn slot(&self, address: IpAddr) -> Option<ConnectionSlot> {
        let mut open = self.0.lock();
        let has_room = open.values().sum::<usize>() < MAX_CONNECTIONS
            && open.get(&address).is_none_or(|&own| own < MAX_CONNECTIONS_PER_ADDRESS);
        has_room.then(|| {
            *open.entry(address).or_default() += 1;
            ConnectionSlot(self.clone(), address)
        })
    }
}

impl Drop for ConnectionSlot {
    fn drop(&mut self) {
        self.0.0.lock().retain(|address, count| {
            *count -= usize::from(*address == self.1);
            *count > 0
        });
    }
}

async fn accept(socket: TcpListener, listener: HttpListener, api: Arc<Api>, open: OpenConnections) {
    let routes = routes(Arc::clone(&api));
    loop {
        let Ok((stream, remote)) = socket.accept().await else {
            // Most likely out of descriptors; trying again at once would spin.
            tokio::time::sleep(Duration::from_millis(50)).await;
            continue;
        };
        let Some(slot) = open.slot(remote.ip()) else { continue };
        let (api, routes) = (Arc::clone(&api), routes.clone());
        tokio::spawn(async move {
            // A client that breaks off has nobody to be told.
            let _ = serve_connection(stream, Client { address: remote.ip(), listener }, &api, routes).await;
            drop(slot);
        });
    }
}

async fn serve_connection(
    stream: TcpStream,
    client: Client,
    api: &Api,
    routes: Router,
) -> anyhow::Result<()> {
    stream.set_nodelay(true)?;
    // It also ends a connection whose client does not read.
    socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(CLIENT_TIMEOUT))?;
    if !client.listener.is_tls {
        return serve_requests(stream, client, routes).await;
    }
    let tls = api.routing().tls().web_server.context("there is no certificate")?;
    serve_requests(timeout(CLIENT_TIMEOUT, TlsAcceptor::from(tls).accept(stream)).await??, client, routes)
        .await
}

async fn serve_requests(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    client: Client,
    routes: Router,
) -> anyhow::Result<()> {
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(CLIENT_TIMEOUT).max_header_size(MAX_HEAD_BYTES);
    let service = TowerToHyperService::new(Extension(client).layer(routes));
    Ok(builder.serve_connection(TokioIo::new(stream), service).await?)
}
