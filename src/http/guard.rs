//! The check that every request passes: its rate, its token, and what that token's role allows.

use std::net::IpAddr;

use axum::Extension;
use axum::extract::{MatchedPath, Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};

use super::api::{Api, Shared};
use super::error::ApiError;
use crate::config::{HttpListener, Role};

/// Who a request is from.
#[derive(Clone, Copy, Debug)]
pub struct Client {
    pub address: IpAddr,
    pub listener: HttpListener,
}

pub async fn guard(
    State(api): Shared,
    Extension(client): Extension<Client>,
    mut request: Request,
    next: Next,
) -> Response {
    let mut response = match admit(&api, client, &request) {
        Ok(role) => {
            request.extensions_mut().insert(role);
            next.run(request).await
        }
        Err(error) => error.into_response(),
    };
    let policy = "default-src 'self'; img-src data:; base-uri 'none'; frame-ancestors 'none'";
    response.headers_mut().insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(policy));
    response.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    *api.responses.lock().entry(response.status().as_u16()).or_default() += 1;
    response
}

fn admit(api: &Api, client: Client, request: &Request) -> Result<Role, ApiError> {
    let (access, headers) = (api.access.load_full(), request.headers());
    let rate = access.requests_per_second;
    if !api.limits.admit(client.address, rate) {
        let message = format!("an address may make {rate} requests a second; see max_requests_per_second");
        return Err(ApiError::new(StatusCode::TOO_MANY_REQUESTS, "rate_limited", message));
    }
    let path = request.extensions().get::<MatchedPath>().map_or("", MatchedPath::as_str);
    let forbidden = |message| Err(ApiError::new(StatusCode::FORBIDDEN, "forbidden", message));
    // A route can cost a remote dip, and a browser would send its password along.
    if path.starts_with("/v1/") && headers.get("sec-fetch-site").is_some_and(|site| site == "cross-site") {
        return forbidden("another site's page cannot use this interface");
    }

    let is_read = request.method() != Method::POST || matches!(path, "" | "/v1/lookups");
    let unauthorized = |message| ApiError::new(StatusCode::UNAUTHORIZED, "unauthorized", message);
    let role = match token_in(headers, is_read) {
        Some(token) => access.role_of(&token).ok_or_else(|| unauthorized("the token is not known"))?,
        None if is_read && client.listener.is_loopback() && is_addressed_locally(headers) => Role::Read,
        None if access.tokens.is_empty() => {
            return Err(unauthorized("this needs a token, and the configuration has no [[http.token]]"));
        }
        None => return Err(unauthorized("this needs the header `Authorization: Bearer TOKEN`")),
    };
    match role {
        Role::Read if !is_read => forbidden("this token may only read"),
        Role::ClearingHouse
            if !matches!(path, "/v1/port-outs" | "/v1/orders/{id}" | "/v1/orders/{id}/{ruling}") =>
        {
            forbidden("this token may only ask for port-outs, and read and rule on an order")
        }
        role => Ok(role),
    }
}

/// A browser can give a token only as a password, and then sends it unasked; so that serves only to read.
fn token_in(headers: &HeaderMap, is_read: bool) -> Option<Vec<u8>> {
    let value = headers.get(header::AUTHORIZATION)?.as_bytes();
    let (scheme, rest) = value.split_at(memchr::memchr(b' ', value)?);
    if scheme.eq_ignore_ascii_case(b"bearer") {
        return Some(rest.trim_ascii().to_vec());
    }
    let pair = BASE64_STANDARD
        .decode(rest.trim_ascii())
        .ok()
        .filter(|_| is_read && scheme.eq_ignore_ascii_case(b"basic"))?;
    Some(pair[memchr::memchr(b':', &pair)? + 1..].to_vec())
}

/// Guards against DNS rebinding: an attacker can point any other name at loopback, and read from it with a web page.
fn is_addressed_locally(headers: &HeaderMap) -> bool {
    let is_local = |host: &str| {
        host.eq_ignore_ascii_case("localhost") || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
    };
    let host = headers.get(header::HOST).map(|host| Authority::try_from(host.as_bytes()));
    host.is_none_or(|host| host.is_ok_and(|host| is_local(host.host())))
}
