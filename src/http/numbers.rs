//! Lookups and route explanations, from what is live.

use std::convert::identity;

use axum::Json;
use axum::extract::{Request, State};
use serde::Deserialize;
use serde_json::{Value, json};

use super::api::{Api, Permit, Shared};
use super::error::ApiError;
use super::extract::{InPath, InQuery, json_of, with_pluses};
use crate::config::parse_country;
use crate::import::parse_number;
use crate::live::now;
use crate::report::{Lookup, RouteError, RouteQuestion, parse_at};
use crate::route::CorrectedTable;
use crate::snapshot::{ListName, Timestamp};

const MAX_NUMBERS: usize = 10_000;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LookupOptions {
    at: Option<String>,
    country: Option<String>,
    list: Option<ListName>,
    tenant: Option<String>,
    caller: Option<String>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Numbers {
    numbers: Vec<String>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RouteOptions {
    uri: String,
    peer: Option<String>,
    caller: Option<String>,
    at: Option<String>,
}

pub async fn one(
    State(api): Shared,
    InPath(number): InPath<String>,
    InQuery(options): InQuery<LookupOptions>,
) -> Result<Json<Value>, ApiError> {
    let unreadable = |object: Value| {
        ApiError::bad_request(format!("{number:?}: {}", object["error"].as_str().unwrap_or_default()))
    };
    options.look_up(&api, |lookup, now, _| lookup.answer(&number, now))?.map(Json).map_err(unreadable)
}

/// All are answered from one generation.
pub async fn many(
    State(api): Shared,
    InQuery(options): InQuery<LookupOptions>,
    request: Request,
) -> Result<Json<Value>, ApiError> {
    let permit = Permit::acquire(&api.readers).await?;
    let Numbers { numbers } = json_of(request).await?;
    if numbers.len() > MAX_NUMBERS {
        return Err(ApiError::too_large(format!("one request looks up at most {MAX_NUMBERS} numbers")));
    }
    permit
        .run(move || {
            options.look_up(&api, |lookup, now, generation| {
                let results: Value = numbers
                    .iter()
                    .map(|number| lookup.answer(number, now).unwrap_or_else(identity))
                    .collect();
                Json(json!({"generation": generation, "results": results}))
            })
        })
        .await
}

pub async fn route(
    State(api): Shared,
    InQuery(options): InQuery<RouteOptions>,
) -> Result<Json<Value>, ApiError> {
    let permit = Permit::acquire(&api.readers).await?;
    permit
        .run(move || {
            let (uri, caller) = (with_pluses(&options.uri), options.caller.as_deref().map(with_pluses));
            let question = RouteQuestion {
                uri: &uri,
                peer: options.peer.as_deref(),
                caller: caller.as_deref(),
                now: time_of(options.at.as_deref())?,
            };
            match question.explain(&api.routing().current()) {
                Ok(explanation) => Ok(Json(explanation.to_json())),
                Err(RouteError::Unaskable(reason)) => Err(ApiError::bad_request(reason)),
                Err(RouteError::Failed(error)) => Err(ApiError::unavailable(error)),
            }
        })
        .await
}

impl LookupOptions {
    /// `answer` is also given the time and the generation.
    fn look_up<T>(&self, api: &Api, answer: impl FnOnce(Lookup, Timestamp, u64) -> T) -> Result<T, ApiError> {
        let routing = api.routing().current();
        let (live, network) =
            (self.list.as_ref().and_then(|_| api.submitter.table.generation()), &routing.policy.network);
        let (rows, generation) = match (&self.list, &routing.numbering) {
            (Some(name), _) => {
                let list = live.as_ref().and_then(|live| Some((live.lists.get(name)?, live.number())));
                list.map(|(table, generation)| (CorrectedTable { table, overrides: None }, generation))
                    .ok_or_else(|| ApiError::no_such_list(name))?
            }
            (None, Some(numbering)) => (network.rows_in(numbering), numbering.generation),
            (None, None) => return Err(ApiError::unavailable("there is no table yet")),
        };
        let country = self.country.as_deref().map(parse_country).transpose();
        let plan =
            country.map_err(|reason| ApiError::bad_request(format!("country: {reason}")))?.or(network.plan);
        let caller = self
            .caller
            .as_deref()
            .map(|caller| parse_number(with_pluses(caller).as_bytes(), plan))
            .transpose();
        let lookup = Lookup {
            rows,
            override_list: network.override_list.as_ref(),
            plan,
            tenant: self.tenant.as_deref().unwrap_or_default(),
            caller: caller.map_err(|reason| ApiError::bad_request(format!("the caller {reason}")))?,
        };
        Ok(answer(lookup, time_of(self.at.as_deref())?, generation))
    }
}

fn time_of(at: Option<&str>) -> Result<Timestamp, ApiError> {
    at.map_or_else(|| Ok(now()), parse_at).map_err(|reason| ApiError::bad_request(format!("at: {reason}")))
}
