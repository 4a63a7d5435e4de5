//! Deltas, rollbacks and history.

use std::collections::BTreeMap;

use axum::Json;
use axum::extract::{Request, State};
use axum::http::header::CONTENT_TYPE;
use serde::Deserialize;
use serde_json::{Value, json};

use super::extract::{IdempotencyKey, InQuery, body_of, how_many, json_of, parse_json};
use super::{Api, Refusal, Shared, Turn};
use crate::control::submit::Change;
use crate::import::Input;
use crate::report::{Columns, table_file};
use crate::store::Receipt;

const MAX_DELTA_BYTES: usize = 16 << 20;
/// Rows as JSON take far more memory than their text does.
const MAX_JSON_DELTA_BYTES: usize = 2 << 20;
const MAX_NAME_BYTES: usize = 100;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DeltaOptions {
    #[serde(default)]
    dry_run: bool,
    /// For history.
    name: Option<String>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Rows {
    rows: Vec<BTreeMap<String, String>>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Target {
    generation: Option<u64>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Page {
    limit: Option<usize>,
    before: Option<u64>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Nothing {}

pub async fn apply(
    State(api): Shared,
    InQuery(options): InQuery<DeltaOptions>,
    IdempotencyKey(key): IdempotencyKey,
    request: Request,
) -> Result<Json<Value>, Refusal> {
    let name = Input::name_of(options.name.as_deref().unwrap_or("HTTP").as_ref());
    if name.len() > MAX_NAME_BYTES {
        return Err(Refusal::bad_request(format!("a name has at most {MAX_NAME_BYTES} bytes")));
    }
    let kind = request.headers().get(CONTENT_TYPE).map(|kind| kind.as_bytes().to_ascii_lowercase());
    let is_json = kind.is_some_and(|kind| kind.starts_with(b"application/json"));
    let turn = Turn::at(&api.writers).await?;
    let body = body_of(request, if is_json { MAX_JSON_DELTA_BYTES } else { MAX_DELTA_BYTES }).await?;
    turn.run(move || {
        let delta = if is_json { as_table_file(parse_json(&body)?)?.into() } else { body };
        let input = Input { name, bytes: &mut &delta[..], arrival: None };
        let place = |line| if is_json { ("row", line - 1) } else { ("line", line) };
        if !options.dry_run {
            return submit(&api, Change::Delta(input), key.map(|key| Receipt::new(key, &delta)), place);
        }
        let event =
            api.monitor.keeper.rehearse(input).map_err(|error| Refusal::of_change(&error, place))?.event;
        Ok(Json(event.as_dry_run()))
    })
    .await
}

/// A stray query is refused: `?generation=7` would otherwise undo something else.
pub async fn rollback(
    State(api): Shared,
    _: InQuery<Nothing>,
    IdempotencyKey(key): IdempotencyKey,
    request: Request,
) -> Result<Json<Value>, Refusal> {
    let turn = Turn::at(&api.writers).await?;
    let Target { generation } = json_of(request).await?;
    let receipt = key.map(|key| Receipt::new(key, format!("rollback to {}", json!(generation)).as_bytes()));
    turn.run(move || submit(&api, Change::Rollback(generation), receipt, |line| ("line", line))).await
}

/// Newest first.
pub async fn history(State(api): Shared, InQuery(page): InQuery<Page>) -> Result<Json<Value>, Refusal> {
    let (most, turn) = (how_many(page.limit)?, Turn::at(&api.readers).await?);
    turn.run(move || {
        let events = api.monitor.keeper.store.history().map_err(Refusal::unavailable)?;
        let wanted = events.iter().rev().filter(|(event, _)| page.before.is_none_or(|before| event.generation < before));
        Ok(Json(json!({"history": wanted.take(most).map(|(event, is_kept)| event.as_history(*is_kept)).collect::<Value>()})))
    })
    .await
}

fn submit(
    api: &Api,
    change: Change,
    receipt: Option<Receipt>,
    place: impl Fn(u64) -> (&'static str, u64),
) -> Result<Json<Value>, Refusal> {
    let keeper = &api.monitor.keeper;
    let commit = keeper.submit(change, receipt).map_err(|error| Refusal::of_change(&error, place))?;
    keeper.refresh().map_err(|error| {
        Refusal::unavailable(format!(
            "generation {} is stored, but is not live: {error}",
            commit.event.generation
        ))
    })?;
    let mut summary = json!(commit.event);
    (summary["live"], summary["replayed"]) = (true.into(), commit.is_replay.into());
    Ok(Json(summary))
}

fn as_table_file(Rows { rows }: Rows) -> Result<String, Refusal> {
    let columns = rows.iter().zip(1..).map(|(row, number)| {
        Columns::from_named(row.iter().map(|(name, value)| (name.as_str(), value.as_str()))).map_err(
            |reason| Refusal::bad_rows(vec![json!({"row": number, "column": "", "reason": reason})], false),
        )
    });
    Ok(table_file(&columns.collect::<Result<Vec<_>, _>>()?))
}
