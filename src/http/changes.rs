//! Deltas, rollbacks, history and the changes that are scheduled.

use std::collections::BTreeMap;

use axum::Json;
use axum::extract::{Request, State};
use axum::http::header::CONTENT_TYPE;
use serde::Deserialize;
use serde_json::{Value, json};

use super::api::{Api, Permit, Shared};
use super::error::ApiError;
use super::extract::{IdempotencyKey, InQuery, body_of, how_many, json_of, parse_json};
use crate::import::{ImportError, Input};
use crate::live::{Change, now};
use crate::report::{Columns, describe_scheduled, table_file};
use crate::snapshot::ListName;
use crate::store::{Receipt, Undo};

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
    list: Option<ListName>,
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
    list: Option<ListName>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RollbackOptions {
    #[serde(default)]
    dry_run: bool,
    list: Option<ListName>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PendingOptions {
    list: Option<ListName>,
    limit: Option<usize>,
}

pub async fn apply(
    State(api): Shared,
    InQuery(options): InQuery<DeltaOptions>,
    IdempotencyKey(key): IdempotencyKey,
    request: Request,
) -> Result<Json<Value>, ApiError> {
    let name = Input::name_of(options.name.as_deref().unwrap_or("HTTP").as_ref());
    if name.len() > MAX_NAME_BYTES {
        return Err(ApiError::bad_request(format!("a name has at most {MAX_NAME_BYTES} bytes")));
    }
    let kind = request.headers().get(CONTENT_TYPE).map(|kind| kind.as_bytes().to_ascii_lowercase());
    let is_json = kind.is_some_and(|kind| kind.starts_with(b"application/json"));
    let permit = Permit::acquire(&api.writers).await?;
    let body = body_of(request, if is_json { MAX_JSON_DELTA_BYTES } else { MAX_DELTA_BYTES }).await?;
    permit
        .run(move || {
            let delta = if is_json { as_table_file(parse_json(&body)?)?.into() } else { body };
            let input = Input { name, bytes: &mut &delta[..], arrival: None };
            let place = |line| if is_json { ("row", line - 1) } else { ("line", line) };
            let is_one_line = !delta.contains(&b'\n') && !delta.contains(&b'\r');
            let refuse = |error: anyhow::Error| match error.downcast_ref() {
                Some(ImportError::File { reason, .. }) => {
                    ApiError::bad_delta(cure_over_http(reason, is_one_line && !delta.is_empty()))
                }
                _ => ApiError::of_change(&error, place),
            };
            let list = options.list.as_ref();
            let receipt = key.map(|key| Receipt::new(key, &delta).for_list(list));
            submit(&api, (Change::Delta(input, list), options.dry_run), receipt, refuse)
        })
        .await
}

/// A stray query is refused: `?generation=7` would otherwise undo something else.
pub async fn rollback(
    State(api): Shared,
    InQuery(options): InQuery<RollbackOptions>,
    IdempotencyKey(key): IdempotencyKey,
    request: Request,
) -> Result<Json<Value>, ApiError> {
    let permit = Permit::acquire(&api.writers).await?;
    let Target { generation } = json_of(request).await?;
    let receipt = key.map(|key| {
        Receipt::new(key, format!("rollback to {}", json!(generation)).as_bytes())
            .for_list(options.list.as_ref())
    });
    permit
        .run(move || {
            let refuse = |error| ApiError::of_change(&error, |line| ("line", line));
            submit(
                &api,
                (Change::Rollback(Undo { generation, list: options.list }), options.dry_run),
                receipt,
                refuse,
            )
        })
        .await
}

/// Soonest first.
pub async fn pending(
    State(api): Shared,
    InQuery(PendingOptions { list, limit }): InQuery<PendingOptions>,
) -> Result<Json<Value>, ApiError> {
    let (most, permit) = (how_many(limit)?, Permit::acquire(&api.readers).await?);
    permit
        .run(move || {
            let live = api.submitter.table.generation();
            let rows = match &list {
                Some(list) => Some(
                    live.as_ref()
                        .and_then(|live| live.lists.get(list))
                        .ok_or_else(|| ApiError::no_such_list(list))?,
                ),
                None => live.as_ref().map(|live| &live.table),
            };
            let mut changes =
                rows.into_iter().flat_map(|rows| api.schedule_of(list.as_ref()).changes(rows, now()));
            let pending: Value =
                changes.by_ref().take(most).map(|change| describe_scheduled(&change).0).collect();
            Ok(Json(json!({"pending": pending, "more": changes.next().is_some()})))
        })
        .await
}

/// Newest first.
pub async fn history(State(api): Shared, InQuery(page): InQuery<Page>) -> Result<Json<Value>, ApiError> {
    let (most, permit) = (how_many(page.limit)?, Permit::acquire(&api.readers).await?);
    permit.run(move || {
        let events = api.submitter.table.store.history().map_err(ApiError::unavailable)?;
        let wanted = events.iter().rev().filter(|(event, _)| page.before.is_none_or(|before| event.generation < before) && event.may_change(page.list.as_ref()));
        Ok(Json(json!({"history": wanted.take(most).map(|(event, is_kept)| event.as_history(*is_kept)).collect::<Value>()})))
    })
    .await
}

fn submit(
    api: &Api,
    (change, is_dry_run): (Change, bool),
    receipt: Option<Receipt>,
    refuse: impl Fn(anyhow::Error) -> ApiError,
) -> Result<Json<Value>, ApiError> {
    let submitter = &api.submitter;
    if is_dry_run {
        return Ok(Json(submitter.dry_run(change).map_err(refuse)?.event.as_dry_run()));
    }
    let commit = submitter.submit(change, receipt).map_err(refuse)?;
    submitter.table.refresh().map_err(|error| {
        ApiError::unavailable(format!(
            "generation {} is stored, but is not live: {error}",
            commit.event.generation
        ))
    })?;
    let mut summary = json!(commit.event);
    (summary["live"], summary["replayed"]) = (true.into(), commit.is_replay.into());
    Ok(Json(summary))
}

fn as_table_file(Rows { rows }: Rows) -> Result<String, ApiError> {
    let columns = rows.iter().zip(1..).map(|(row, number)| {
        Columns::from_named(row.iter().map(|(name, value)| (name.as_str(), value.as_str()))).map_err(
            |reason| ApiError::bad_rows(vec![json!({"row": number, "column": "", "reason": reason})], false),
        )
    });
    Ok(table_file(&columns.collect::<Result<Vec<_>, _>>()?))
}

/// The file reader's advice names flags of the command line, which a request cannot give.
fn cure_over_http(reason: &str, is_one_line: bool) -> String {
    match reason.rsplit_once("; ").filter(|(_, advice)| advice.contains("--map")) {
        Some(_) if is_one_line => {
            "the body is one line with no line end; curl's -d strips them, so send the file with --data-binary @FILE".to_owned()
        }
        Some((cause, _)) => format!("{cause}; a delta sent over HTTP needs a header with Portway's own column names"),
        None => reason.to_owned(),
    }
}
