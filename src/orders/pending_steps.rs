//! Carries out the steps that orders still need, and retries each failed one for as long as it takes.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::{Instant, timeout};

use super::order::StoredOrder;
use super::service::stored_in;
use super::{OrderService, OrderState, Ruling, RulingDetails};
use crate::live::{Alarm, Alarms, this_second};

/// The wait doubles with each failure, between these.
const FIRST_RETRY: Duration = Duration::from_millis(500);
const LAST_RETRY: Duration = Duration::from_secs(60);
const FAILURES_TO_ALARM: u32 = 3;
const MOST_AT_ONCE: usize = 4;

struct Retry {
    at: Instant,
    failures: u32,
    error: String,
}

pub async fn run_pending_steps(orders: Arc<OrderService>, alarms: Alarms) {
    let mut retries: HashMap<String, Retry> = HashMap::new();
    loop {
        let (trouble, wait) = match blocking(&orders, unfinished).await {
            Ok(all) => take_steps(&orders, all, &mut retries).await,
            Err(error) => (Some(format!("orders cannot be read: {error:#}")), 10 * FIRST_RETRY),
        };
        alarms.set(Alarm::OrderStuck, trouble);
        let _ = timeout(wait, orders.work.notified()).await;
    }
}

fn unfinished(orders: &OrderService) -> anyhow::Result<Vec<StoredOrder>> {
    if !orders.has_orders() {
        return Ok(Vec::new());
    }
    Ok(orders
        .with_store(|store| Ok(store.all().filter(|entry| !entry.steps.is_empty()).cloned().collect()))?)
}

/// Takes some of those that are due. Returns what is stuck, and how long there is nothing more to do.
async fn take_steps(
    orders: &Arc<OrderService>,
    all: Vec<StoredOrder>,
    retries: &mut HashMap<String, Retry>,
) -> (Option<String>, Duration) {
    // They are sorted by id.
    retries.retain(|id, _| all.binary_search_by(|entry| entry.order.id.cmp(id)).is_ok());
    let due_at = |entry: &StoredOrder| retries.get(&entry.order.id).map(|retry| retry.at);
    let mut due: Vec<StoredOrder> =
        all.into_iter().filter(|entry| due_at(entry).is_none_or(|at| at <= Instant::now())).collect();
    due.sort_by_key(due_at);
    let tasks = due.into_iter().take(MOST_AT_ONCE).map(|entry| {
        let orders = Arc::clone(orders);
        async move { (entry.order.id.clone(), take_step(&orders, entry).await) }
    });
    let results = JoinSet::from_iter(tasks).join_all().await;
    let has_worked = !results.is_empty();
    for (id, result) in results {
        let failures = retries.remove(&id).map_or(0, |retry| retry.failures);
        if let Err(error) = result {
            let at = Instant::now() + FIRST_RETRY.saturating_mul(1 << failures.min(16)).min(LAST_RETRY);
            retries.insert(id, Retry { at, failures: failures + 1, error: format!("{error:#}") });
        }
    }
    let stuck =
        retries.iter().filter(|(_, retry)| retry.failures >= FAILURES_TO_ALARM).min_by_key(|(id, _)| *id);
    let next =
        retries.values().map(|retry| retry.at.duration_since(Instant::now())).min().unwrap_or(LAST_RETRY);
    (
        stuck.map(|(id, retry)| format!("order {id} is stuck, and is being tried again: {}", retry.error)),
        if has_worked { Duration::ZERO } else { next },
    )
}

async fn take_step(orders: &Arc<OrderService>, entry: StoredOrder) -> anyhow::Result<()> {
    let (id, step) = (entry.order.id.clone(), entry.steps[0]);
    let client = orders.clearing_house.load_full();
    let response = match client.context("the configuration has no [clearing_house]") {
        _ if !step.is_a_message() => None,
        Ok(client) => Some(client.send(&entry, step).await),
        Err(error) => Some(Err(error)),
    };
    let order = blocking(orders, move |orders| {
        Ok(orders.with_store(|store| {
            let mut entry = stored_in(store, &id)?;
            // A ruling that came meanwhile may have removed this step.
            match response.filter(|_| entry.steps.first() == Some(&step)) {
                Some(Ok((ruling, details))) => {
                    note_delivery(&mut entry, ruling, details)?;
                    store.save(entry)?;
                }
                Some(Err(error)) => {
                    store.note_error(&id, format!("the clearing house has not taken it: {error:#}"))
                }
                None => {}
            }
            orders.change_table(store, &id)
        })?)
    });
    order.await?.error.map_or(Ok(()), |error| Err(anyhow::anyhow!(error)))
}

fn note_delivery(
    entry: &mut StoredOrder,
    ruling: Option<Ruling>,
    details: RulingDetails,
) -> Result<(), super::OrderError> {
    entry.steps.remove(0);
    let (order, now) = (&mut entry.order, this_second());
    (order.error, order.updated, entry.account, entry.pin) = (None, now, None, None);
    if order.state != OrderState::Pending {
        return Ok(());
    }
    (order.sent, order.reference) = (Some(now), details.reference.clone().or(order.reference.take()));
    ruling.map_or(Ok(()), |ruling| entry.rule(ruling, details, now))
}

async fn blocking<T: Send + 'static>(
    orders: &Arc<OrderService>,
    work: impl FnOnce(&OrderService) -> anyhow::Result<T> + Send + 'static,
) -> anyhow::Result<T> {
    let orders = Arc::clone(orders);
    spawn_blocking(move || work(&orders)).await?
}
