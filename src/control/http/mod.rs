//! The HTTP interface, on a thread of its own. `server` takes connections, `access` decides who may ask what, and
//! `watching`, `numbers`, `changes` and `orders` answer. `openapi.json` describes every route, and the tests
//! hold the server to it.

mod access;
mod changes;
mod extract;
mod numbers;
mod orders;
mod refusal;
mod server;
mod watching;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use axum::Router;
use axum::http::StatusCode;
use axum::routing::{get, post};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

pub use access::Access;
pub use server::Sockets;

use super::orders::Desk;
use super::watch::Monitor;
use refusal::Refusal;

/// Of each kind of slow work, so that threads are always left for metrics and health checks.
const MOST_AT_ONCE: usize = 8;
const MAX_THREADS: usize = 4 * MOST_AT_ONCE;

/// What the handlers share.
#[derive(Debug)]
struct Api {
    monitor: Arc<Monitor>,
    desk: Arc<Desk>,
    limits: access::Limits,
    writers: Arc<Semaphore>,
    readers: Arc<Semaphore>,
    /// By status code.
    responses: Mutex<BTreeMap<u16, u64>>,
}

type Shared = axum::extract::State<Arc<Api>>;

fn routes(api: Arc<Api>) -> Router {
    watching::files()
        .route("/metrics", get(watching::metrics))
        .route("/healthz", get(watching::health))
        .route("/v1/status", get(watching::status))
        .route("/v1/samples", get(watching::samples))
        .route("/v1/numbers/{number}", get(numbers::one))
        .route("/v1/lookups", post(numbers::many))
        .route("/v1/route", get(numbers::route))
        .route("/v1/deltas", post(changes::apply))
        .route("/v1/rollback", post(changes::rollback))
        .route("/v1/history", get(changes::history))
        .route("/v1/port-ins", post(orders::port_in))
        .route("/v1/port-outs", post(orders::port_out))
        .route("/v1/orders", get(orders::list))
        .route("/v1/orders/{id}", get(orders::one))
        .route("/v1/orders/{id}/{ruling}", post(orders::rule))
        .fallback(async || {
            Refusal::new(StatusCode::NOT_FOUND, "no_such_path", "/openapi.json lists the paths")
        })
        .method_not_allowed_fallback(async || {
            Refusal::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "wrong_method",
                "this path does not take that method",
            )
        })
        .layer(axum::middleware::from_fn_with_state(Arc::clone(&api), access::guard))
        .with_state(api)
}

impl Api {
    fn new(monitor: Arc<Monitor>) -> Self {
        let [writers, readers] = [(); 2].map(|()| Arc::new(Semaphore::new(MOST_AT_ONCE)));
        let desk = Arc::new(Desk::new(Arc::clone(&monitor.keeper)));
        Self {
            monitor,
            desk,
            limits: access::Limits::default(),
            writers,
            readers,
            responses: Mutex::default(),
        }
    }
}

/// A place among the requests of one kind. Those that wait for it are as many as the connections, at most.
struct Turn(OwnedSemaphorePermit);

impl Turn {
    async fn at(kind: &Arc<Semaphore>) -> Result<Self, Refusal> {
        match tokio::time::timeout(server::PATIENCE, Arc::clone(kind).acquire_owned()).await {
            Ok(Ok(permit)) => Ok(Self(permit)),
            _ => Err(Refusal::unavailable("too many such requests are in progress; try again")),
        }
    }

    /// The work goes on, and keeps its place, even if the client hangs up.
    async fn run<T: Send + 'static>(
        self,
        work: impl FnOnce() -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        blocking(move || (work(), self.0).0).await?
    }
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Refusal> {
    tokio::task::spawn_blocking(work).await.map_err(Refusal::unavailable)
}
