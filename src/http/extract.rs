//! The parts of a request, read within limits, with every error an [`ApiError`].

use axum::body::Bytes;
use axum::extract::{FromRequestParts, Path, Query, Request};
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use serde::de::DeserializeOwned;

use super::api::CLIENT_TIMEOUT;
use super::error::ApiError;
use crate::store::Receipt;

const MAX_JSON_BYTES: usize = 1 << 20;
const DEFAULT_LISTED: usize = 100;
const MAX_LISTED: usize = 1000;

pub struct InQuery<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for InQuery<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        Query::try_from_uri(&parts.uri)
            .map(|query| Self(query.0))
            .map_err(|error| ApiError::bad_request(error.body_text()))
    }
}

pub struct InPath<T>(pub T);

impl<T: DeserializeOwned + Send, S: Send + Sync> FromRequestParts<S> for InPath<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        let path = Path::from_request_parts(parts, state).await;
        path.map(|path| Self(path.0)).map_err(|error| ApiError::bad_request(error.body_text()))
    }
}

pub struct IdempotencyKey(pub Option<String>);

impl<S: Sync> FromRequestParts<S> for IdempotencyKey {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        let key = parts.headers.get("idempotency-key").map(|key| {
            let key = String::from_utf8_lossy(key.as_bytes()).into_owned();
            Receipt::check_key(&key)
                .map(|()| key)
                .map_err(|reason| ApiError::bad_request(format!("Idempotency-Key: {reason}")))
        });
        key.transpose().map(Self)
    }
}

/// A query string turns a `+` that was not escaped into a space; where a number starts, it was a `+`.
pub fn with_pluses(text: &str) -> String {
    let text = text.replace(": ", ":+").replace("= ", "=+");
    text.strip_prefix(' ').map_or(text.clone(), |rest| format!("+{rest}"))
}

pub fn how_many(limit: Option<usize>) -> Result<usize, ApiError> {
    Some(limit.unwrap_or(DEFAULT_LISTED))
        .filter(|limit| (1..=MAX_LISTED).contains(limit))
        .ok_or_else(|| ApiError::bad_request(format!("limit is from 1 to {MAX_LISTED}")))
}

pub async fn body_of(request: Request, most_bytes: usize) -> Result<Bytes, ApiError> {
    let too_large = || ApiError::too_large(format!("this body may have at most {} MiB", most_bytes >> 20));
    let stated =
        request.headers().get(header::CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse().ok());
    if stated.is_some_and(|length: u64| length > most_bytes as u64) {
        return Err(too_large());
    }
    match tokio::time::timeout(CLIENT_TIMEOUT, Limited::new(request.into_body(), most_bytes).collect()).await
    {
        Ok(Ok(body)) => Ok(body.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(too_large()),
        Ok(Err(error)) => Err(ApiError::bad_request(format!("the body is cut short: {error}"))),
        Err(_) => Err(ApiError::new(
            StatusCode::REQUEST_TIMEOUT,
            "too_slow",
            format!("the body took over {CLIENT_TIMEOUT:?}"),
        )),
    }
}

/// No body counts as an empty object.
pub async fn json_of<T: DeserializeOwned>(request: Request) -> Result<T, ApiError> {
    let body = body_of(request, MAX_JSON_BYTES).await?;
    parse_json(if body.is_empty() { b"{}" } else { &body })
}

pub fn parse_json<T: DeserializeOwned>(body: &[u8]) -> Result<T, ApiError> {
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    // serde would take an array for an object, by position.
    if !body.trim_ascii_start().starts_with(b"{") {
        return Err(ApiError::bad_request("the body is not a JSON object in UTF-8"));
    }
    serde_json::from_slice(body).map_err(|error| ApiError::bad_request(format!("the body's JSON: {error}")))
}
