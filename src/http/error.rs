//! An error as HTTP gives it: a status, and JSON with a fixed word and a sentence.

use std::fmt::Display;

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};

use crate::import::ImportError;
use crate::orders::OrderError;
use crate::snapshot::ListName;
use crate::store::StoreError;

#[derive(Debug)]
pub struct ApiError {
    status: StatusCode,
    body: Value,
}

impl ApiError {
    pub fn new(status: StatusCode, error: &str, message: impl Display) -> Self {
        Self { status, body: json!({"error": error, "message": format!("{message:#}")}) }
    }

    pub fn bad_request(message: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "bad_request", message)
    }

    pub fn too_large(message: impl Display) -> Self {
        Self::new(StatusCode::PAYLOAD_TOO_LARGE, "too_large", message)
    }

    pub fn unavailable(message: impl Display) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", message)
    }

    pub fn no_such_list(list: &ListName) -> Self {
        Self::new(StatusCode::NOT_FOUND, "no_such_list", format!("{list} is not loaded"))
    }

    /// Each of `faults` has a `reason`, and says where.
    pub fn bad_rows(faults: Vec<Value>, are_there_more: bool) -> Self {
        let count =
            format!("{}{} row(s) are bad", if are_there_more { "more than " } else { "" }, faults.len());
        let mut error = Self::unprocessable("bad_rows", format!("{count}, so nothing was changed"));
        error.body["faults"] = faults.into();
        error
    }

    /// Of a delta or a rollback. `place` says where a line of the delta came from.
    pub fn of_change(error: &anyhow::Error, place: impl Fn(u64) -> (&'static str, u64)) -> Self {
        match (error.downcast_ref(), error.downcast_ref()) {
            (Some(ImportError::Rows { faults, more }), _) => {
                let faults = faults.iter().map(|fault| {
                    let (unit, number) = place(fault.line);
                    json!({unit: number, "column": fault.column, "reason": fault.reason})
                });
                Self::bad_rows(faults.collect(), *more)
            }
            (Some(ImportError::Store(error)), _) | (_, Some(error)) => match error {
                StoreError::KeyReused { .. } => Self::unprocessable("key_reused", error),
                StoreError::Crowded(_) => Self::bad_delta(error),
                StoreError::NoSuchList(list) => Self::no_such_list(list),
                StoreError::TooManyLists
                | StoreError::NotKept(_)
                | StoreError::NothingToUndo
                | StoreError::OnlyLists(_)
                | StoreError::Empty(_) => Self::conflict(error),
                _ => Self::unavailable(error),
            },
            _ => Self::unavailable(error),
        }
    }

    pub fn bad_delta(message: impl Display) -> Self {
        Self::unprocessable("bad_delta", message)
    }

    fn unprocessable(error: &str, message: impl Display) -> Self {
        Self::new(StatusCode::UNPROCESSABLE_ENTITY, error, message)
    }

    fn conflict(message: impl Display) -> Self {
        Self::new(StatusCode::CONFLICT, "conflict", message)
    }
}

impl From<OrderError> for ApiError {
    fn from(error: OrderError) -> Self {
        match error {
            OrderError::Unknown(_) => Self::new(StatusCode::NOT_FOUND, "no_such_order", error),
            OrderError::Invalid(_) => Self::unprocessable("bad_order", error),
            OrderError::Conflict(_) => Self::conflict(error),
            OrderError::KeyReused { .. } => Self::unprocessable("key_reused", error),
            OrderError::Unavailable(_) => Self::unavailable(error),
        }
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let mut response = (self.status, Json(self.body)).into_response();
        let mut add = |name, value| response.headers_mut().append(name, HeaderValue::from_static(value));
        match self.status {
            StatusCode::UNAUTHORIZED => {
                add(header::WWW_AUTHENTICATE, "Bearer realm=\"Portway\"");
                add(header::WWW_AUTHENTICATE, "Basic realm=\"Portway\"");
            }
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => {
                _ = add(header::RETRY_AFTER, "1")
            }
            _ => {}
        }
        response
    }
}
