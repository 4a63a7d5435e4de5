//! Tells the clearing house of orders, and tries every step that has failed again, for as long as it takes.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use hyper::header::CONTENT_TYPE;
use hyper::{Request, StatusCode};
use serde_json::{Value, json};
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::{Instant, timeout};

use super::desk::{case_in, this_second};
use super::order::{Case, Step};
use super::{Desk, OrderState, Ruling, Word};
use crate::config::ClearingHouse;
use crate::control::alarm::Alarm;
use crate::remote::WebClient;
use crate::snapshot::MAX_TEXT_BYTES;

const ANSWER_WITHIN: Duration = Duration::from_secs(10);
/// The wait doubles with each failure, between these.
const FIRST_RETRY: Duration = Duration::from_millis(500);
const LAST_RETRY: Duration = Duration::from_secs(60);
const FAILURES_TO_ALARM: u32 = 3;
const MOST_AT_ONCE: usize = 4;

#[derive(Debug)]
pub struct House {
    client: WebClient,
    url: String,
}

impl House {
    pub fn read(keys: &ClearingHouse) -> anyhow::Result<Self> {
        let client = WebClient::new(&keys.url.0, keys.token_file.as_deref(), keys.ca.as_deref(), None)?;
        Ok(Self { client, url: keys.url.0.clone() })
    }

    /// Returns once it has taken the message, with any ruling that it gives at once.
    async fn tell(&self, case: &Case, step: Step) -> anyhow::Result<(Option<Ruling>, Word)> {
        let (order, action) = (&case.order, if step == Step::SendOrder { "port_in" } else { "cancel" });
        let mut message = json!({
            "action": action, "id": order.id, "number": order.number, "due": order.due, "rn": order.rn,
            "carrier": order.carrier, "reference": order.reference, "account": case.account, "pin": case.pin,
        });
        message.as_object_mut().into_iter().for_each(|fields| fields.retain(|_, value| !value.is_null()));
        let request = Request::post(&self.url)
            .header(CONTENT_TYPE, "application/json")
            .header("idempotency-key", format!("{}-{action}", order.id));
        let response = timeout(ANSWER_WITHIN, self.client.send(request, message.to_string().into())).await;
        let response = response.ok().context("no answer in time")??;

        let answer: Value = serde_json::from_slice(response.body()).unwrap_or_default();
        let text = |name: &str| {
            let text = answer[name].as_str()?.replace(char::is_control, " ");
            Some(text[..text.floor_char_boundary(MAX_TEXT_BYTES)].to_owned())
        };
        let mut word =
            Word { reference: text("reference"), reason: text("reason"), is_from_the_house: true, due: None };
        let ruling = match (response.status(), answer["state"].as_str()) {
            // Any other refusal may be about our token or its URL, and not about the order.
            (StatusCode::BAD_REQUEST | StatusCode::UNPROCESSABLE_ENTITY, _) if step == Step::SendOrder => {
                word.reason.get_or_insert(format!("the clearing house answers {}", response.status()));
                Some(Ruling::Reject)
            }
            (status, _) if !status.is_success() => bail!("it answers {status}"),
            (_, Some("confirmed")) => match answer["due"].as_str().map(Word::parse_due).transpose() {
                Ok(due) => {
                    word.due = due;
                    Some(Ruling::Confirm)
                }
                // It has the order, and a port on a guessed date would misroute.
                Err(error) => {
                    tracing::error!("order {} stays pending, since the clearing house's {error}", order.id);
                    None
                }
            },
            (_, Some("rejected")) => Some(Ruling::Reject),
            _ => None,
        };
        Ok((ruling, word))
    }
}

struct Retry {
    at: Instant,
    failures: u32,
    error: String,
}

pub async fn keep_house_informed(desk: Arc<Desk>) {
    let mut retries: HashMap<String, Retry> = HashMap::new();
    loop {
        let (trouble, wait) = match with_desk(&desk, unfinished).await {
            Ok(cases) => take_steps(&desk, cases, &mut retries).await,
            Err(error) => (Some(format!("orders cannot be read: {error:#}")), 10 * FIRST_RETRY),
        };
        desk.keeper.state().set_alarm(Alarm::OrderStuck, trouble);
        let _ = timeout(wait, desk.work.notified()).await;
    }
}

fn unfinished(desk: &Desk) -> anyhow::Result<Vec<Case>> {
    if !desk.has_orders() {
        return Ok(Vec::new());
    }
    Ok(desk.with_book(|book| Ok(book.cases().filter(|case| !case.steps.is_empty()).cloned().collect()))?)
}

/// Takes some of those that are due. Returns what is stuck, and how long there is nothing more to do.
async fn take_steps(
    desk: &Arc<Desk>,
    cases: Vec<Case>,
    retries: &mut HashMap<String, Retry>,
) -> (Option<String>, Duration) {
    // They are sorted by id.
    retries.retain(|id, _| cases.binary_search_by(|case| case.order.id.cmp(id)).is_ok());
    let due_at = |case: &Case| retries.get(&case.order.id).map(|retry| retry.at);
    let mut due: Vec<Case> =
        cases.into_iter().filter(|case| due_at(case).is_none_or(|at| at <= Instant::now())).collect();
    due.sort_by_key(due_at);
    let tasks = due.into_iter().take(MOST_AT_ONCE).map(|case| {
        let desk = Arc::clone(desk);
        async move { (case.order.id.clone(), take_step(&desk, case).await) }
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

async fn take_step(desk: &Arc<Desk>, case: Case) -> anyhow::Result<()> {
    let (id, step) = (case.order.id.clone(), case.steps[0]);
    let house = desk.keeper.state().house.clone();
    let heard = match house.context("the configuration has no [clearing_house]") {
        _ if !step.is_a_message() => None,
        Ok(house) => Some(house.tell(&case, step).await),
        Err(error) => Some(Err(error)),
    };
    let order = with_desk(desk, move |desk| {
        Ok(desk.with_book(|book| {
            let mut case = case_in(book, &id)?;
            // A ruling may have overtaken the message.
            match heard.filter(|_| case.steps.first() == Some(&step)) {
                Some(Ok((ruling, word))) => {
                    note_delivery(&mut case, ruling, word)?;
                    book.save(case)?;
                }
                Some(Err(error)) => {
                    book.note_error(&id, format!("the clearing house has not taken it: {error:#}"))
                }
                None => {}
            }
            desk.change_table(book, &id)
        })?)
    });
    order.await?.error.map_or(Ok(()), |error| Err(anyhow::anyhow!(error)))
}

fn note_delivery(case: &mut Case, ruling: Option<Ruling>, word: Word) -> Result<(), super::OrderError> {
    case.steps.remove(0);
    let (order, now) = (&mut case.order, this_second());
    (order.error, order.updated, case.account, case.pin) = (None, now, None, None);
    if order.state != OrderState::Pending {
        return Ok(());
    }
    (order.sent, order.reference) = (Some(now), word.reference.clone().or(order.reference.take()));
    ruling.map_or(Ok(()), |ruling| case.rule(ruling, word, now))
}

async fn with_desk<T: Send + 'static>(
    desk: &Arc<Desk>,
    work: impl FnOnce(&Desk) -> anyhow::Result<T> + Send + 'static,
) -> anyhow::Result<T> {
    let desk = Arc::clone(desk);
    spawn_blocking(move || work(&desk)).await?
}
