//! The table of routes. `openapi.json` describes each one, and the tests hold the server to it.

use std::sync::Arc;

use axum::Router;
use axum::http::StatusCode;
use axum::routing::{get, post};

use super::api::Api;
use super::error::ApiError;
use super::guard::guard;
use super::{changes, numbers, orders, watching};

pub fn routes(api: Arc<Api>) -> Router {
    watching::files()
        .route("/metrics", get(watching::metrics))
        .route("/healthz", get(watching::health))
        .route("/v1/status", get(watching::status))
        .route("/v1/samples", get(watching::samples))
        .route("/v1/numbers/{number}", get(numbers::one))
        .route("/v1/lookups", post(numbers::many))
        .route("/v1/route", get(numbers::route))
        .route("/v1/deltas", post(changes::apply))
        .route("/v1/rollback", post(changes::rollback))
        .route("/v1/history", get(changes::history))
        .route("/v1/pending", get(changes::pending))
        .route("/v1/port-ins", post(orders::port_in))
        .route("/v1/port-outs", post(orders::port_out))
        .route("/v1/orders", get(orders::list))
        .route("/v1/orders/{id}", get(orders::one))
        .route("/v1/orders/{id}/{ruling}", post(orders::rule))
        .fallback(async || {
            ApiError::new(StatusCode::NOT_FOUND, "no_such_path", "/openapi.json lists the paths")
        })
        .method_not_allowed_fallback(async || {
            ApiError::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "wrong_method",
                "this path does not take that method",
            )
        })
        .layer(axum::middleware::from_fn_with_state(Arc::clone(&api), guard))
        .with_state(api)
}
