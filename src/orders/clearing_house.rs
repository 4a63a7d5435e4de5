//! The client that sends port-in orders, and their cancellations, to the clearing house.

use std::time::Duration;

use anyhow::{Context, bail};
use hyper::header::CONTENT_TYPE;
use hyper::{Request, StatusCode};
use serde_json::{Value, json};
use tokio::time::timeout;

use super::order::{Step, StoredOrder};
use super::{Ruling, RulingDetails, parse_due};
use crate::config::ClearingHouse;
use crate::remote::WebClient;
use crate::snapshot::MAX_TEXT_BYTES;

const ANSWER_WITHIN: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub struct ClearingHouseClient {
    client: WebClient,
    url: String,
}

impl ClearingHouseClient {
    pub fn read(keys: &ClearingHouse) -> anyhow::Result<Self> {
        let client = WebClient::new(
            &keys.url.0,
            keys.token_file.as_deref().map(|path| ("Bearer", path)),
            keys.ca.as_deref(),
            None,
        )?;
        Ok(Self { client, url: keys.url.0.clone() })
    }

    /// Returns once it has taken the message, with any ruling that it gives at once.
    pub(super) async fn send(
        &self,
        entry: &StoredOrder,
        step: Step,
    ) -> anyhow::Result<(Option<Ruling>, RulingDetails)> {
        let (order, action) = (&entry.order, if step == Step::SendOrder { "port_in" } else { "cancel" });
        let mut message = json!({
            "action": action, "id": order.id, "number": order.number, "due": order.due, "rn": order.rn,
            "carrier": order.carrier, "reference": order.reference, "account": entry.account, "pin": entry.pin,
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
        let mut details = RulingDetails {
            reference: text("reference"),
            reason: text("reason"),
            is_from_clearing_house: true,
            due: None,
        };
        let ruling = match (response.status(), answer["state"].as_str()) {
            // Any other refusal may be about our token or its URL, and not about the order.
            (StatusCode::BAD_REQUEST | StatusCode::UNPROCESSABLE_ENTITY, _) if step == Step::SendOrder => {
                details.reason.get_or_insert(format!("the clearing house answers {}", response.status()));
                Some(Ruling::Reject)
            }
            (status, _) if !status.is_success() => bail!("it answers {status}"),
            (_, Some("confirmed")) => match answer["due"].as_str().map(parse_due).transpose() {
                Ok(due) => {
                    details.due = due;
                    Some(Ruling::Confirm)
                }
                // The clearing house has the order, so it is not sent again; and a guessed date would misroute calls.
                Err(error) => {
                    tracing::error!("order {} stays pending, since the clearing house's {error}", order.id);
                    None
                }
            },
            (_, Some("rejected")) => Some(Ruling::Reject),
            _ => None,
        };
        Ok((ruling, details))
    }
}
