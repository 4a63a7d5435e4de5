//! What the handlers share, and the limits on how many of them do slow work at once.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::access::{Access, Limits};
use super::error::ApiError;
use crate::live::{LiveRouting, Submitter};
use crate::orders::OrderService;
use crate::snapshot::ListName;
use crate::store::{MAX_OVERLAY_PATTERNS, Schedule};
use crate::watch::Monitor;

/// For a TLS handshake, a request's head, its body, its permit, and its answer to be read. An idle connection
/// gets as long.
pub const CLIENT_TIMEOUT: Duration = Duration::from_secs(30);
/// Of each kind of slow work, so that threads are always left for metrics and health checks.
const MOST_AT_ONCE: usize = 8;
/// An overlay can hide as many of them as it has entries.
const SCHEDULED_CHANGES_REMEMBERED: usize = 3 * MAX_OVERLAY_PATTERNS as usize;
pub const MAX_THREADS: usize = 4 * MOST_AT_ONCE;

#[derive(Debug)]
pub struct Api {
    pub(super) monitor: Arc<Monitor>,
    pub(super) submitter: Submitter,
    pub(super) orders: Arc<OrderService>,
    /// A reload replaces it.
    pub(super) access: Arc<ArcSwap<Access>>,
    pub(super) limits: Limits,
    pub(super) writers: Arc<Semaphore>,
    pub(super) readers: Arc<Semaphore>,
    /// The table's, and that of the list that was last asked about.
    schedules: [Mutex<Schedule>; 2],
    /// By status code.
    pub(super) responses: Mutex<BTreeMap<u16, u64>>,
}

pub type Shared = axum::extract::State<Arc<Api>>;

impl Api {
    pub fn new(
        monitor: Arc<Monitor>,
        submitter: Submitter,
        orders: Arc<OrderService>,
        access: Arc<ArcSwap<Access>>,
    ) -> Self {
        let [writers, readers] = [(); 2].map(|()| Arc::new(Semaphore::new(MOST_AT_ONCE)));
        let (limits, responses) = Default::default();
        let schedules = [(); 2].map(|()| Mutex::new(Schedule::remembering(SCHEDULED_CHANGES_REMEMBERED)));
        Self { monitor, submitter, orders, access, limits, writers, readers, schedules, responses }
    }

    pub(super) fn schedule_of(&self, list: Option<&ListName>) -> MutexGuard<'_, Schedule> {
        self.schedules[usize::from(list.is_some())].lock()
    }

    pub(super) fn routing(&self) -> &LiveRouting {
        &self.submitter.table.routing
    }
}

/// The right to run one slow request. Each connection waits for at most one, which bounds the queue.
pub struct Permit(OwnedSemaphorePermit);

impl Permit {
    pub async fn acquire(kind: &Arc<Semaphore>) -> Result<Self, ApiError> {
        match tokio::time::timeout(CLIENT_TIMEOUT, Arc::clone(kind).acquire_owned()).await {
            Ok(Ok(permit)) => Ok(Self(permit)),
            _ => Err(ApiError::unavailable("too many such requests are in progress; try again")),
        }
    }

    /// The work goes on, and keeps its permit, even if the client hangs up.
    pub async fn run<T: Send + 'static>(
        self,
        work: impl FnOnce() -> Result<T, ApiError> + Send + 'static,
    ) -> Result<T, ApiError> {
        blocking(move || (work(), self.0).0).await?
    }
}

pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, ApiError> {
    tokio::task::spawn_blocking(work).await.map_err(ApiError::unavailable)
}
