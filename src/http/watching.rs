//! The status page, metrics and health.

use std::sync::Arc;

use axum::extract::State;
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE};
use axum::response::IntoResponse;
use axum::routing::get;
use axum::{Json, Router};
use prometheus_client::metrics::MetricType;
use serde_json::{Value, json};

use super::api::{Api, Shared, blocking};
use super::error::ApiError;
use crate::watch::{Metrics, Status};

const FILES: [(&str, &str, &str); 4] = [
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/status.css", "text/css; charset=utf-8", include_str!("page/status.css")),
    ("/status.js", "text/javascript; charset=utf-8", include_str!("page/status.js")),
    ("/openapi.json", "application/json", include_str!("openapi.json")),
];

pub fn files() -> Router<Arc<Api>> {
    FILES.into_iter().fold(Router::new(), |routes, (path, kind, text)| {
        routes.route(path, get(async move || ([(CONTENT_TYPE, kind), (CACHE_CONTROL, "no-cache")], text)))
    })
}

pub async fn metrics(State(api): Shared) -> Result<impl IntoResponse, ApiError> {
    let text = blocking(move || {
        let mut metrics = Metrics::of(&api.monitor);
        let responses = api.responses.lock().clone();
        let responses =
            responses.into_iter().map(|(code, count)| (vec![("code", code.to_string())], count as f64));
        metrics.add(MetricType::Counter, "http_responses", "HTTP responses, by status code.", responses);
        metrics.gauge(
            "pending_orders",
            "Port-ins that wait for the clearing house.",
            Some(api.orders.count_pending()),
        );
        metrics.into_text()
    });
    Ok((
        [(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")],
        text.await?.map_err(ApiError::unavailable)?,
    ))
}

pub async fn health(State(api): Shared) -> Result<Json<Value>, ApiError> {
    let unhealthy_reason = blocking(move || api.monitor.unhealthy_reason()).await?;
    unhealthy_reason.map_or(Ok(Json(json!({"ok": true}))), |reason| Err(ApiError::unavailable(reason)))
}

pub async fn status(State(api): Shared) -> Result<Json<Status>, ApiError> {
    blocking(move || Json(api.monitor.status())).await
}

pub async fn samples(State(api): Shared) -> Result<Json<Value>, ApiError> {
    blocking(move || Json(json!({"samples": api.monitor.samples()}))).await
}
