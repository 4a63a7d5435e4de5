//! Who may ask what, and how often. Every request passes [`guard`].

use std::net::IpAddr;
use std::sync::Arc;

use anyhow::ensure;
use axum::Extension;
use axum::extract::{MatchedPath, Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use quick_cache::sync::Cache;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::server::Visitor;
use super::{Api, Refusal, Shared};
use crate::config::{Http, Role};
use crate::control::lock;
use crate::remote::read_token;
use crate::route::RateLimit;

/// Too many to guess at any rate that is allowed.
const MIN_TOKEN_BYTES: usize = 16;
const MAX_LIMITED_ADDRESSES: usize = 4096;

#[derive(Default)]
pub struct Access {
    /// Hashed, so that comparing them takes the same time whatever their lengths.
    tokens: Vec<([u8; 32], Role)>,
    requests_per_second: u32,
}

impl Access {
    pub fn read(http: &Http) -> anyhow::Result<Self> {
        let mut tokens = Vec::new();
        for keys in &http.tokens {
            let (token, file) = (read_token(&keys.file)?, keys.file.display());
            ensure!(
                token.len() >= MIN_TOKEN_BYTES,
                "{file}: a token has at least {MIN_TOKEN_BYTES} characters; `openssl rand -hex 24` makes one"
            );
            let hash = Sha256::digest(token).into();
            ensure!(
                tokens.iter().all(|(other, _)| *other != hash),
                "{file}: an earlier [[http.token]] is the same"
            );
            tokens.push((hash, keys.role));
        }
        Ok(Self { tokens, requests_per_second: http.requests_per_second })
    }

    fn role_of(&self, token: &[u8]) -> Option<Role> {
        let hash = Sha256::digest(token);
        self.tokens
            .iter()
            .fold(None, |found, (known, role)| if known.ct_eq(&hash).into() { Some(*role) } else { found })
    }
}

impl std::fmt::Debug for Access {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{} token(s)", self.tokens.len())
    }
}

/// By address, and by the rate, which a reload may change.
#[derive(Debug)]
pub struct Limits(Cache<(IpAddr, u32), Arc<RateLimit>>);

impl Default for Limits {
    fn default() -> Self {
        Self(Cache::new(MAX_LIMITED_ADDRESSES))
    }
}

impl Limits {
    fn admit(&self, address: IpAddr, rate: u32) -> bool {
        let new = || Ok::<_, std::convert::Infallible>(Arc::new(RateLimit::per_second(rate)));
        let Ok(limit) = self.0.get_or_insert_with(&(address, rate), new);
        limit.admits(crate::io::now().ticks_ms)
    }
}

pub async fn guard(
    State(api): Shared,
    Extension(visitor): Extension<Visitor>,
    mut request: Request,
    next: Next,
) -> Response {
    let mut response = match admit(&api, visitor, &request) {
        Ok(role) => {
            request.extensions_mut().insert(role);
            next.run(request).await
        }
        Err(refusal) => refusal.into_response(),
    };
    let policy = "default-src 'self'; img-src data:; base-uri 'none'; frame-ancestors 'none'";
    response.headers_mut().insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(policy));
    response.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    *lock(&api.responses).entry(response.status().as_u16()).or_default() += 1;
    response
}

fn admit(api: &Api, visitor: Visitor, request: &Request) -> Result<Role, Refusal> {
    let (access, headers) = (api.monitor.keeper.access.load_full(), request.headers());
    let rate = access.requests_per_second;
    if !api.limits.admit(visitor.address, rate) {
        let message = format!("an address may make {rate} requests a second; see max_requests_per_second");
        return Err(Refusal::new(StatusCode::TOO_MANY_REQUESTS, "rate_limited", message));
    }
    let path = request.extensions().get::<MatchedPath>().map_or("", MatchedPath::as_str);
    let forbidden = |message| Err(Refusal::new(StatusCode::FORBIDDEN, "forbidden", message));
    // A route can cost a remote dip, and a browser would send its password along.
    if path.starts_with("/v1/") && headers.get("sec-fetch-site").is_some_and(|site| site == "cross-site") {
        return forbidden("another site's page cannot use this interface");
    }

    let is_read = request.method() != Method::POST || matches!(path, "" | "/v1/lookups");
    let unauthorized = |message| Refusal::new(StatusCode::UNAUTHORIZED, "unauthorized", message);
    let role = match token_in(headers, is_read) {
        Some(token) => access.role_of(&token).ok_or_else(|| unauthorized("the token is not known"))?,
        None if is_read && visitor.listener.is_loopback() && is_addressed_locally(headers) => Role::Read,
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

/// Any other name may be a stranger's, pointed at loopback so that a page of theirs can read from it.
fn is_addressed_locally(headers: &HeaderMap) -> bool {
    let is_local = |host: &str| {
        host.eq_ignore_ascii_case("localhost") || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
    };
    let host = headers.get(header::HOST).map(|host| Authority::try_from(host.as_bytes()));
    host.is_none_or(|host| host.is_ok_and(|host| is_local(host.host())))
}
