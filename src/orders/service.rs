//! Takes orders and rulings, one at a time, and turns a confirmed order into a dated delta.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::anyhow;
use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::intake::{self, check_lengths};
use super::order::{Step, StoredOrder};
use super::order_store::OrderStore;
use super::{ClearingHouseClient, Kind, Order, OrderError, OrderState, Request, Ruling, RulingDetails};
use crate::import::Input;
use crate::live::{Change, Submitter, this_second};
use crate::report::table_file;
use crate::store::{Event, Receipt};

#[derive(Debug)]
pub struct OrderService {
    submitter: Submitter,
    pub(super) clearing_house: ArcSwapOption<ClearingHouseClient>,
    /// Opened when it is first needed, so that a large one does not hold up a start.
    store: Mutex<Option<OrderStore>>,
    pending: AtomicU64,
    pub(super) work: Notify,
}

impl OrderService {
    pub fn new(submitter: Submitter) -> Self {
        let (clearing_house, store, pending, work) = Default::default();
        Self { submitter, clearing_house, store, pending, work }
    }

    pub fn set_clearing_house(&self, client: Option<ClearingHouseClient>) {
        self.clearing_house.store(client.map(Arc::new));
    }

    pub fn count_pending(&self) -> u64 {
        self.pending.load(Relaxed)
    }

    pub fn get(&self, id: &str) -> Result<Order, OrderError> {
        self.with_store(|store| Ok(stored_in(store, id)?.order))
    }

    /// Newest first.
    pub fn list(&self, is_wanted: impl Fn(&Order) -> bool, most: usize) -> Result<Vec<Order>, OrderError> {
        self.with_store(|store| {
            Ok(store
                .all()
                .rev()
                .map(|entry| &entry.order)
                .filter(|order| is_wanted(order))
                .take(most)
                .cloned()
                .collect())
        })
    }

    /// Also says whether the order is new, rather than found by its key.
    pub fn place(
        &self,
        kind: Kind,
        request: Request,
        key: Option<String>,
    ) -> Result<(Order, bool), OrderError> {
        let receipt =
            key.map(|key| Receipt::new(key, serde_json::json!((kind, &request)).to_string().as_bytes()));
        let placed = self.with_store(|store| {
            if let Some(earlier) =
                receipt.as_ref().map(|receipt| placed_with(store, receipt)).transpose()?.flatten()
            {
                return Ok((earlier, false));
            }
            let routing = self.submitter.table.routing.current();
            let mut entry = intake::read(kind, request, receipt, &routing.policy.network)?;
            let (id, now) = (entry.order.id.clone(), entry.order.created);
            let other = store
                .all()
                .find(|other| other.order.number == entry.order.number && other.blocks_its_number(now));
            if let Some(StoredOrder { order, .. }) = other {
                return Err(OrderError::Conflict(format!(
                    "{} has the open order {}",
                    order.number, order.id
                )));
            }
            intake::decide(&mut entry, &routing, self.clearing_house.load().is_some())?;
            store.make_room(now)?;
            store.save(entry)?;
            Ok((self.change_table(store, &id)?, true))
        });
        self.work.notify_one();
        placed
    }

    pub fn rule(&self, id: &str, ruling: Ruling, details: RulingDetails) -> Result<Order, OrderError> {
        let ruled = self.with_store(|store| {
            let mut entry = stored_in(store, id)?;
            check_lengths([("reference", &details.reference), ("reason", &details.reason)])?;
            entry.rule(ruling, details, this_second())?;
            if entry.order.sent.is_none() && self.clearing_house.load().is_none() {
                entry.steps.retain(|&step| step != Step::SendCancel);
            }
            store.save(entry)?;
            self.change_table(store, id)
        });
        self.work.notify_one();
        ruled
    }

    /// Applies the delta that an order needs, if it needs one. A failure shows in the order, and is tried again.
    pub(super) fn change_table(&self, store: &mut OrderStore, id: &str) -> Result<Order, OrderError> {
        let mut entry = stored_in(store, id)?;
        if let Some(&step) = entry.steps.first().filter(|step| !step.is_a_message()) {
            let done = self.apply(&entry, step).and_then(|event| {
                entry.steps.remove(0);
                let order = &mut entry.order;
                if step == Step::WithdrawRow && order.generation.is_some() && event.time >= order.due {
                    let reason = "it could not be withdrawn until it had taken effect; it takes a new order to undo it";
                    tracing::error!("order {id} is cancelled, but {reason}");
                    order.reason = Some(reason.to_owned());
                }
                (order.generation, order.error) = (Some(event.generation), None);
                store.save(entry)
            });
            done.unwrap_or_else(|error| store.note_error(id, format!("its delta is not applied: {error:#}")));
        }
        Ok(stored_in(store, id)?.order)
    }

    pub(super) fn has_orders(&self) -> bool {
        OrderStore::path_in(self.submitter.table.store.root()).exists()
    }

    pub(super) fn with_store<T>(
        &self,
        work: impl FnOnce(&mut OrderStore) -> Result<T, OrderError>,
    ) -> Result<T, OrderError> {
        let mut store = self.store.lock();
        let store = match &mut *store {
            Some(store) => store,
            closed => closed.insert(OrderStore::open(self.submitter.table.store.root())?),
        };
        let result = work(store);
        self.pending.store(
            store.all().filter(|entry| entry.order.state == OrderState::Pending).count() as u64,
            Relaxed,
        );
        result
    }

    fn apply(&self, entry: &StoredOrder, step: Step) -> anyhow::Result<Event> {
        let name =
            format!("order {}{}", entry.order.id, if step == Step::WithdrawRow { " cancelled" } else { "" });
        let delta = table_file(&[entry.row(step, this_second()).map_err(|reason| anyhow!(reason))?]);
        let receipt = Receipt::new(name.clone(), name.as_bytes());
        let input = Input { name, bytes: &mut delta.as_bytes(), arrival: None };
        let commit = self.submitter.submit(Change::Delta(input, None), Some(receipt))?;
        self.submitter.table.refresh()?;
        Ok(commit.event)
    }
}

pub(super) fn stored_in(store: &OrderStore, id: &str) -> Result<StoredOrder, OrderError> {
    store.get(id).cloned().ok_or_else(|| OrderError::Unknown(id.to_owned()))
}

fn placed_with(store: &OrderStore, receipt: &Receipt) -> Result<Option<Order>, OrderError> {
    match store.all().find(|entry| entry.receipt.as_ref().is_some_and(|own| own.key == receipt.key)) {
        Some(entry) if entry.receipt.as_ref() != Some(receipt) => {
            Err(OrderError::KeyReused { key: receipt.key.clone(), id: entry.order.id.clone() })
        }
        entry => Ok(entry.map(|entry| entry.order.clone())),
    }
}
