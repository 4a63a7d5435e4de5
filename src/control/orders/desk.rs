//! Takes orders and rulings, one at a time, and turns a confirmed order into a dated delta.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use anyhow::{Context, anyhow};
use jiff::Timestamp;
use tokio::sync::Notify;

use super::book::Book;
use super::order::{Case, Step};
use super::{Kind, Order, OrderError, OrderState, Request, Ruling, Word};
use crate::control::keeper::Keeper;
use crate::control::submit::Change;
use crate::control::{lock, now};
use crate::import::{Input, parse_number, parse_time};
use crate::number::{Code, Number, RnPattern};
use crate::report::table_file;
use crate::route::Network;
use crate::snapshot::{MAX_TEXT_BYTES, Query};
use crate::store::Receipt;

/// A date further off is more likely a slip, and would block its number until then.
const MAX_DAYS_AHEAD: i64 = 366;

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
            let other =
                book.cases().find(|other| other.order.number == case.order.number && other.is_open(now));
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
            let done = self.apply(&case, step).and_then(|generation| {
                case.steps.remove(0);
                (case.order.generation, case.order.error) = (Some(generation), None);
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

    fn apply(&self, case: &Case, step: Step) -> anyhow::Result<u64> {
        let name =
            format!("order {}{}", case.order.id, if step == Step::WithdrawRow { " cancelled" } else { "" });
        let delta = table_file(&[case.row(step, this_second()).map_err(|reason| anyhow!(reason))?]);
        let receipt = Receipt::new(name.clone(), name.as_bytes());
        let input = Input { name, bytes: &mut delta.as_bytes(), receipt: None };
        let commit = self.keeper.submit(Change::Delta(input), Some(receipt))?;
        self.keeper.refresh()?;
        Ok(commit.event.generation)
    }

    /// Checks all that its delta will need, so that an order cannot fail once it is confirmed.
    fn read(&self, kind: Kind, request: Request, receipt: Option<Receipt>) -> Result<Case, OrderError> {
        let Request { number, due, rn, carrier, rate_code, reference, account, pin } = request;
        let (policy, now) = (self.keeper.policy(), this_second());
        check_lengths([
            ("carrier", &carrier),
            ("rate_code", &rate_code),
            ("reference", &reference),
            ("account", &account),
            ("pin", &pin),
        ])?;
        let number = parse_number(number.as_bytes(), policy.network.plan)
            .map_err(|reason| OrderError::Invalid(format!("the number {reason}")))?;
        let due = match due {
            None if kind == Kind::PortIn => {
                return Err(OrderError::Invalid("a port-in needs `due`".to_owned()));
            }
            due => due.as_deref().map_or(Ok(now), Word::parse_due)?,
        };
        let order = Order {
            id: new_id()?,
            kind,
            state: OrderState::Pending,
            number: number.to_string(),
            due,
            rn: read_rn(kind, rn.as_deref(), &number, &policy.network).map_err(OrderError::Invalid)?,
            carrier,
            rate_code,
            reference,
            reason: None,
            created: now,
            updated: now,
            sent: None,
            generation: None,
            error: None,
        };
        Ok(Case { order, steps: Vec::new(), receipt, account, pin })
    }

    /// A port-in goes to the clearing house. A port-out is granted at once if the number is ours to give.
    fn decide(&self, case: &mut Case) -> Result<(), OrderError> {
        let (routing, order) = (self.keeper.live.routing(), &case.order);
        let numbering = routing.numbering.as_ref().context("there is no table yet")?;
        let number = Number::from_global(&order.number).context("the order has no number")?;
        let row = numbering.table.lookup(&Query { number, now: now(), tenant: &[], caller: None }).best;
        let record = row.map(|row| row.record).unwrap_or_default();
        let is_hosted = routing.policy.network.hosts(&number, record.hosted, record.rn_for(&number).as_ref());
        let created = order.created;
        match order.kind {
            Kind::PortIn if is_hosted => {
                Err(OrderError::Conflict(format!("{number} is hosted here already")))
            }
            Kind::PortIn if self.keeper.state().house.is_none() => Err(OrderError::Conflict(
                "the configuration has no [clearing_house] to send it to".to_owned(),
            )),
            Kind::PortIn => {
                case.steps.push(Step::SendOrder);
                Ok(())
            }
            Kind::PortOut if is_hosted => case.rule(Ruling::Confirm, Word::default(), created),
            Kind::PortOut => {
                let reason = Some("the number is not hosted here".to_owned());
                case.rule(Ruling::Reject, Word { reason, ..Word::default() }, created)
            }
        }
    }
}

impl Word {
    pub fn parse_due(text: &str) -> Result<Timestamp, OrderError> {
        let due = parse_time(text, None).map_err(|reason| OrderError::Invalid(format!("`due` {reason}")))?;
        let is_near = due.abs_diff(now()) <= MAX_DAYS_AHEAD as u64 * 86_400;
        (Timestamp::from_second(due).ok().filter(|_| is_near))
            .ok_or_else(|| OrderError::Invalid(format!("`due` is more than {MAX_DAYS_AHEAD} days from now")))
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

/// Only a number that goes back to the holder of its range needs none.
fn read_rn(
    kind: Kind,
    rn: Option<&str>,
    number: &Number,
    network: &Network,
) -> Result<Option<String>, String> {
    let is_coming = kind == Kind::PortIn;
    let Some(text) = rn else {
        let goes_home = network.ranges.matches(number.digits()) == is_coming;
        return if goes_home {
            Ok(None)
        } else {
            Err(format!("{number} needs an `rn`, or calls would follow its range"))
        };
    };
    let pattern = RnPattern::parse(text.as_bytes())
        .map_err(|error| format!("`rn` is not a routing number: {error}"))?;
    let rn = Code::expand(pattern.as_bytes(), number).ok_or("`rn` is too long")?;
    match (is_coming, network.own_rns.matches(rn.as_bytes())) {
        (true, false) => {
            Err(format!("{rn} is not one of our routing numbers, which `rn` under [network] lists"))
        }
        (false, true) => Err(format!("{rn} is one of our own routing numbers")),
        _ => Ok(Some(rn.to_string())),
    }
}

fn check_lengths<const N: usize>(fields: [(&str, &Option<String>); N]) -> Result<(), OrderError> {
    let is_unsound = |text: &String| text.len() > MAX_TEXT_BYTES || text.contains(char::is_control);
    match fields.into_iter().find(|(_, text)| text.as_ref().is_some_and(is_unsound)) {
        Some((name, _)) => Err(OrderError::Invalid(format!(
            "`{name}` is at most {MAX_TEXT_BYTES} bytes, with no control characters"
        ))),
        None => Ok(()),
    }
}

/// They sort by time.
fn new_id() -> anyhow::Result<String> {
    let random = getrandom::u32().map_err(|error| anyhow!("{error}"))?;
    Ok(format!("{:014x}{random:08x}", Timestamp::now().as_microsecond()))
}
