//! The `[http]` table: its listeners and tokens.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use serde::Deserialize;
use toml::Spanned;

use super::problem::{Problem, distinct, problem, within};
use super::values::{parse_address, text_value};

pub const DEFAULT_HTTP_PORT: u16 = 8060;
const MAX_LISTENERS: usize = 8;
const MAX_TOKENS: usize = 64;
const DEFAULT_REQUESTS_PER_SECOND: u32 = 1000;

text_value!(HttpAddress(HttpListener) = parse_http_address);

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct HttpKeys {
    listen: Option<Spanned<Vec<HttpAddress>>>,
    max_requests_per_second: Option<Spanned<u32>>,
    token: Vec<Spanned<TokenFile>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HttpListener {
    pub address: SocketAddr,
    pub is_tls: bool,
}

impl HttpListener {
    pub fn is_loopback(&self) -> bool {
        self.address.ip().is_loopback()
    }
}

impl std::fmt::Display for HttpListener {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{}://{}", if self.is_tls { "https" } else { "http" }, self.address)
    }
}

/// What a token allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Read,
    /// Everything.
    Write,
    /// Only what a clearing house does with orders.
    ClearingHouse,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TokenFile {
    pub file: PathBuf,
    pub role: Role,
}

/// What a reload can change.
#[derive(Clone, Debug)]
pub struct Http {
    /// For each client address.
    pub requests_per_second: u32,
    pub tokens: Vec<TokenFile>,
}

/// With no `[http]` there is no listener.
pub fn compile(
    table: Option<HttpKeys>,
    directory: &Path,
    warnings: &mut Vec<String>,
) -> Result<(Http, Vec<HttpListener>), Problem> {
    let usual = HttpListener { address: (Ipv4Addr::LOCALHOST, DEFAULT_HTTP_PORT).into(), is_tls: false };
    let mut listeners = Vec::from_iter(table.is_some().then_some(usual));
    let keys = table.unwrap_or_default();
    if let Some(listen) = &keys.listen {
        listeners = distinct(listen, "listen", 0..=MAX_LISTENERS, |address| address.0)?;
        for exposed in listeners.iter().filter(|listener| !listener.is_loopback()) {
            if keys.token.is_empty() {
                return Err(problem(
                    listen,
                    format!(
                        "{} is not loopback, so even reads need a token; add an [[http.token]]",
                        exposed.address
                    ),
                ));
            }
            if !exposed.is_tls {
                warnings.push(format!(
                    "tokens reach {exposed} in the clear; write tls:{} for HTTPS",
                    exposed.address
                ));
            }
        }
    }
    if let Some(extra) = keys.token.get(MAX_TOKENS) {
        return Err(problem(extra, format!("there can be at most {MAX_TOKENS} [[http.token]] tables")));
    }
    let http = Http {
        requests_per_second: within(keys.max_requests_per_second, "max_requests_per_second", 1..=1_000_000)?
            .unwrap_or(DEFAULT_REQUESTS_PER_SECOND),
        tokens: keys
            .token
            .into_iter()
            .map(Spanned::into_inner)
            .map(|token| TokenFile { file: directory.join(token.file), ..token })
            .collect(),
    };
    Ok((http, listeners))
}

fn parse_http_address(text: &str) -> Result<HttpListener, String> {
    let (is_tls, address) = text.strip_prefix("tls:").map_or((false, text), |address| (true, address));
    let address = parse_address(address, DEFAULT_HTTP_PORT).map_err(
        |_| "give an IP address and a port, as in 127.0.0.1:8060, or tls:192.0.2.2:8443 for HTTPS",
    )?;
    Ok(HttpListener { address, is_tls })
}
