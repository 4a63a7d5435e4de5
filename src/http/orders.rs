//! Port-in and port-out orders.

use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::Deserialize;
use serde_json::{Value, json};

use super::api::{Permit, Shared};
use super::error::ApiError;
use super::extract::{IdempotencyKey, InPath, InQuery, how_many, json_of, with_pluses};
use crate::config::Role;
use crate::import::parse_number;
use crate::orders::{Kind, Order, OrderState, Ruling, RulingDetails, parse_due};

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Filter {
    kind: Option<Kind>,
    state: Option<OrderState>,
    /// Pending, or confirmed and not yet due.
    open: Option<bool>,
    number: Option<String>,
    limit: Option<usize>,
    /// An id.
    before: Option<String>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct RulingBody {
    due: Option<String>,
    reference: Option<String>,
    reason: Option<String>,
}

type Placed = Result<(StatusCode, Json<Order>), ApiError>;

pub async fn port_in(api: Shared, key: IdempotencyKey, request: Request) -> Placed {
    place(Kind::PortIn, api, key, request).await
}

pub async fn port_out(api: Shared, key: IdempotencyKey, request: Request) -> Placed {
    place(Kind::PortOut, api, key, request).await
}

async fn place(
    kind: Kind,
    State(api): Shared,
    IdempotencyKey(key): IdempotencyKey,
    request: Request,
) -> Placed {
    let (permit, wanted) = (Permit::acquire(&api.writers).await?, json_of(request).await?);
    let (order, is_new) = permit.run(move || Ok(api.orders.place(kind, wanted, key)?)).await?;
    Ok((if is_new { StatusCode::CREATED } else { StatusCode::OK }, Json(order)))
}

pub async fn rule(
    State(api): Shared,
    Extension(role): Extension<Role>,
    InPath((id, ruling)): InPath<(String, Ruling)>,
    request: Request,
) -> Result<Json<Order>, ApiError> {
    let permit = Permit::acquire(&api.writers).await?;
    let RulingBody { due, reference, reason } = json_of(request).await?;
    let due = due.as_deref().map(parse_due).transpose()?;
    let details =
        RulingDetails { due, reference, reason, is_from_clearing_house: role == Role::ClearingHouse };
    permit.run(move || Ok(Json(api.orders.rule(&id, ruling, details)?))).await
}

pub async fn one(State(api): Shared, InPath(id): InPath<String>) -> Result<Json<Order>, ApiError> {
    Permit::acquire(&api.readers).await?.run(move || Ok(Json(api.orders.get(&id)?))).await
}

pub async fn list(State(api): Shared, InQuery(filter): InQuery<Filter>) -> Result<Json<Value>, ApiError> {
    let plan = api.routing().policy().network.plan;
    let number =
        filter.number.as_deref().map(|number| parse_number(with_pluses(number).as_bytes(), plan)).transpose();
    let number = number
        .map_err(|reason| ApiError::bad_request(format!("the number {reason}")))?
        .map(|number| number.to_string());
    let most = how_many(filter.limit)?;
    let is_wanted = move |order: &Order| {
        filter.kind.is_none_or(|kind| order.kind == kind)
            && filter.state.is_none_or(|state| order.state == state)
            && filter.open.is_none_or(|open| order.is_open(jiff::Timestamp::now()) == open)
            && number.as_ref().is_none_or(|number| order.number == *number)
            && filter.before.as_ref().is_none_or(|before| order.id < *before)
    };
    Permit::acquire(&api.readers)
        .await?
        .run(move || Ok(Json(json!({"orders": api.orders.list(is_wanted, most)?}))))
        .await
}
