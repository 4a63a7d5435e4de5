//! One order, and what each ruling does to it.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::OrderError;
use crate::report::Columns;
use crate::store::Receipt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    PortIn,
    PortOut,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OrderState {
    Pending,
    Confirmed,
    Rejected,
    Cancelled,
}

/// What is asked for.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Request {
    pub number: String,
    pub due: Option<String>,
    pub rn: Option<String>,
    pub carrier: Option<String>,
    pub rate_code: Option<String>,
    pub reference: Option<String>,
    /// The subscriber's, with the network that is being left.
    pub account: Option<String>,
    /// Left out of the request's fingerprint, from which it could be guessed.
    #[serde(skip_serializing)]
    pub pin: Option<String>,
}

/// What comes with a ruling.
#[derive(Clone, Debug, Default)]
pub struct RulingDetails {
    pub due: Option<Timestamp>,
    pub reference: Option<String>,
    pub reason: Option<String>,
    pub is_from_clearing_house: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Ruling {
    Confirm,
    Reject,
    Cancel,
}

/// As clients see it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Order {
    pub id: String,
    pub kind: Kind,
    pub state: OrderState,
    pub number: String,
    pub due: Timestamp,
    pub rn: Option<String>,
    pub carrier: Option<String>,
    pub rate_code: Option<String>,
    pub reference: Option<String>,
    pub reason: Option<String>,
    pub created: Timestamp,
    pub updated: Timestamp,
    /// When the clearing house took it.
    pub sent: Option<Timestamp>,
    /// That of its latest delta.
    pub generation: Option<u64>,
    /// Why a step that is being tried again has failed.
    pub error: Option<String>,
}

impl Order {
    /// Its port is still to come.
    pub fn is_open(&self, now: Timestamp) -> bool {
        self.state == OrderState::Pending || self.state == OrderState::Confirmed && self.due > now
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Step {
    SendOrder,
    SendCancel,
    ApplyRow,
    WithdrawRow,
}

impl Step {
    pub fn is_a_message(self) -> bool {
        matches!(self, Self::SendOrder | Self::SendCancel)
    }
}

/// As it is stored.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct StoredOrder {
    pub order: Order,
    /// In order.
    pub steps: Vec<Step>,
    pub receipt: Option<Receipt>,
    /// These two are kept only until the clearing house has them.
    pub account: Option<String>,
    pub pin: Option<String>,
}

impl StoredOrder {
    pub fn is_open(&self, now: Timestamp) -> bool {
        self.blocks_its_number(now) || !self.steps.is_empty()
    }

    /// The number can then have no other order.
    pub fn blocks_its_number(&self, now: Timestamp) -> bool {
        self.order.is_open(now) || self.steps.iter().any(|step| !step.is_a_message())
    }

    /// A ruling that is repeated changes nothing.
    pub fn rule(&mut self, ruling: Ruling, details: RulingDetails, now: Timestamp) -> Result<(), OrderError> {
        use OrderState::*;
        let order = &mut self.order;
        let conflict = |reason: String| Err(OrderError::Conflict(format!("order {} {reason}", order.id)));
        let (state, step) = match (ruling, order.state) {
            (Ruling::Confirm, Confirmed) if details.due.is_some_and(|due| due != order.due) => {
                return conflict(format!("is confirmed for {}; cancel it to change that", order.due));
            }
            (Ruling::Confirm, Confirmed) | (Ruling::Reject, Rejected) | (Ruling::Cancel, Cancelled) => {
                return Ok(());
            }
            (Ruling::Confirm, Pending) => (Confirmed, Some(Step::ApplyRow)),
            (Ruling::Reject, Pending) => (Rejected, None),
            (Ruling::Cancel, Pending) => (Cancelled, None),
            (Ruling::Cancel, Confirmed) if order.due > now => (Cancelled, Some(Step::WithdrawRow)),
            (Ruling::Cancel, Confirmed) => {
                return conflict("has taken effect; it takes a new order to undo it".to_owned());
            }
            (_, state) => return conflict(format!("is {}", format!("{state:?}").to_lowercase())),
        };
        let must_tell = state == Cancelled && !details.is_from_clearing_house;
        order.due = details.due.filter(|_| state == Confirmed).unwrap_or(order.due);
        (order.state, order.updated, order.error) = (state, now, None);
        (order.reference, order.reason) = (details.reference.or(order.reference.take()), details.reason);
        self.steps = step.into_iter().chain(must_tell.then_some(Step::SendCancel)).collect();
        (self.account, self.pin) = (None, None);
        Ok(())
    }

    /// The row of an [`Step::ApplyRow`] or a [`Step::WithdrawRow`].
    pub fn row(&self, step: Step, now: Timestamp) -> Result<Columns, String> {
        let order = &self.order;
        if step == Step::WithdrawRow {
            return Columns::from_named([("number", &*order.number), ("action", "cancel")]);
        }
        // A port that is overdue counts from now, or its porting window would be partly gone.
        let due = order.due.max(now).to_string();
        let given = [("rn", &order.rn), ("carrier", &order.carrier), ("rate_code", &order.rate_code)];
        let hosted = if order.kind == Kind::PortIn { "yes" } else { "no" };
        let fixed = [("number", &*order.number), ("hosted", hosted), ("valid_from", &due)];
        Columns::from_named(
            given.into_iter().filter_map(|(name, value)| Some((name, value.as_deref()?))).chain(fixed),
        )
    }
}
