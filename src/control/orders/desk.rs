//! Takes orders and rulings, one at a time, and turns a confirmed order into a dated delta.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use anyhow::anyhow;
use jiff::Timestamp;
use tokio::sync::Notify;

use super::book::Book;
use super::intake::check_lengths;
use super::order::{Case, Step};
use super::{Kind, Order, OrderError, OrderState, Request, Ruling, Word};
use crate::control::keeper::Keeper;
use crate::control::submit::Change;
use crate::control::{lock, now};
use crate::import::Input;
use crate::report::table_file;
use crate::store::{Event, Receipt};

#[derive(Debug)]
pub struct Desk {
    pub(super) keeper: Arc<Keeper>,
    /// Opened when it is first needed, so that a large one does not hold up a start.
    book: Mutex<Option<Book>>,
    pending: AtomicU64,
    pub(super) work: Notify,
}

impl Desk {
    pub fn new(keeper: Arc<Keeper>) -> Self {
        Self { keeper, book: Mutex::default(), pending: AtomicU64::default(), work: Notify::new() }
    }

    pub fn count_pending(&self) -> u64 {
        self.pending.load(Relaxed)
    }

    pub fn get(&self, id: &str) -> Result<Order, OrderError> {
        self.with_book(|book| Ok(case_in(book, id)?.order))
    }

    /// Newest first.
    pub fn list(&self, is_wanted: impl Fn(&Order) -> bool, most: usize) -> Result<Vec<Order>, OrderError> {
        self.with_book(|book| {
            Ok(book
                .cases()
                .rev()
                .map(|case| &case.order)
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
        let placed = self.with_book(|book| {
            if let Some(earlier) =
                receipt.as_ref().map(|receipt| placed_with(book, receipt)).transpose()?.flatten()
            {
                return Ok((earlier, false));
            }
            let mut case = self.read(kind, request, receipt)?;
            let (id, now) = (case.order.id.clone(), case.order.created);
            let other = book
                .cases()
                .find(|other| other.order.number == case.order.number && other.holds_its_number(now));
            if let Some(Case { order, .. }) = other {
                return Err(OrderError::Conflict(format!(
                    "{} has the open order {}",
                    order.number, order.id
                )));
            }
            self.decide(&mut case)?;
            book.make_room(now)?;
            book.save(case)?;
            Ok((self.change_table(book, &id)?, true))
        });
        self.work.notify_one();
        placed
    }

    pub fn rule(&self, id: &str, ruling: Ruling, word: Word) -> Result<Order, OrderError> {
        let ruled = self.with_book(|book| {
            let mut case = case_in(book, id)?;
            check_lengths([("reference", &word.reference), ("reason", &word.reason)])?;
            case.rule(ruling, word, this_second())?;
            if case.order.sent.is_none() && self.keeper.state().house.is_none() {
                case.steps.retain(|&step| step != Step::SendCancel);
            }
            book.save(case)?;
            self.change_table(book, id)
        });
        self.work.notify_one();
        ruled
    }

    /// Applies the delta that an order needs, if it needs one. A failure shows in the order, and is tried again.
    pub(super) fn change_table(&self, book: &mut Book, id: &str) -> Result<Order, OrderError> {
        let mut case = case_in(book, id)?;
        if let Some(&step) = case.steps.first().filter(|step| !step.is_a_message()) {
            let done = self.apply(&case, step).and_then(|event| {
                case.steps.remove(0);
                let order = &mut case.order;
                if step == Step::WithdrawRow && order.generation.is_some() && event.time >= order.due {
                    let reason = "it could not be withdrawn until it had taken effect; it takes a new order to undo it";
                    tracing::error!("order {id} is cancelled, but {reason}");
                    order.reason = Some(reason.to_owned());
                }
                (order.generation, order.error) = (Some(event.generation), None);
                book.save(case)
            });
            done.unwrap_or_else(|error| book.note_error(id, format!("its delta is not applied: {error:#}")));
        }
        Ok(case_in(book, id)?.order)
    }

    pub(super) fn has_orders(&self) -> bool {
        Book::path_in(self.keeper.store.root()).exists()
    }

    pub(super) fn with_book<T>(
        &self,
        work: impl FnOnce(&mut Book) -> Result<T, OrderError>,
    ) -> Result<T, OrderError> {
        let mut book = lock(&self.book);
        let book = match &mut *book {
            Some(book) => book,
            closed => closed.insert(Book::open(self.keeper.store.root())?),
        };
        let result = work(book);
        self.pending.store(
            book.cases().filter(|case| case.order.state == OrderState::Pending).count() as u64,
            Relaxed,
        );
        result
    }

    fn apply(&self, case: &Case, step: Step) -> anyhow::Result<Event> {
        let name =
            format!("order {}{}", case.order.id, if step == Step::WithdrawRow { " cancelled" } else { "" });
        let delta = table_file(&[case.row(step, this_second()).map_err(|reason| anyhow!(reason))?]);
        let receipt = Receipt::new(name.clone(), name.as_bytes());
        let input = Input { name, bytes: &mut delta.as_bytes(), arrival: None };
        let commit = self.keeper.submit(Change::Delta(input), Some(receipt))?;
        self.keeper.refresh()?;
        Ok(commit.event)
    }
}

pub(super) fn case_in(book: &Book, id: &str) -> Result<Case, OrderError> {
    book.get(id).cloned().ok_or_else(|| OrderError::Unknown(id.to_owned()))
}

pub(super) fn this_second() -> Timestamp {
    Timestamp::from_second(now()).unwrap_or_default()
}

fn placed_with(book: &Book, receipt: &Receipt) -> Result<Option<Order>, OrderError> {
    match book.cases().find(|case| case.receipt.as_ref().is_some_and(|own| own.key == receipt.key)) {
        Some(case) if case.receipt.as_ref() != Some(receipt) => {
            Err(OrderError::KeyReused { key: receipt.key.clone(), id: case.order.id.clone() })
        }
        case => Ok(case.map(|case| case.order.clone())),
    }
}
