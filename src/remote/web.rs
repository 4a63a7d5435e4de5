//! Requests to another party's HTTP service, over connections that are kept open.

use std::io::Read;
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, ensure};
use http_body_util::{BodyExt, Full, Limited};
use hyper::Response;
use hyper::body::{Bytes, Incoming};
use hyper::header::{ACCEPT, AUTHORIZATION, HeaderValue, USER_AGENT};
use hyper::http::request::Builder;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use rustls::RootCertStore;

use super::Failure;
use crate::io::certificates::{provider, roots};

const MAX_BODY_BYTES: usize = 64 << 10;
const MAX_IDLE_CONNECTIONS: usize = 64;
const MAX_TOKEN_BYTES: usize = 16 << 10;

#[derive(Debug)]
pub struct WebClient {
    client: Client<HttpsConnector<HttpConnector>, Full<Bytes>>,
    authorization: Option<HeaderValue>,
}

impl WebClient {
    /// Reads the files. `url` says only whether TLS is needed. `token` is a scheme, such as Bearer, and a file.
    pub fn new(
        url: &str,
        token: Option<(&str, &Path)>,
        ca: Option<&Path>,
        from: Option<IpAddr>,
    ) -> anyhow::Result<Self> {
        let authorization = token.map(|(scheme, path)| {
            let mut value = HeaderValue::try_from(format!("{scheme} {}", read_token(path)?))?;
            value.set_sensitive(true);
            anyhow::Ok(value)
        });
        let trusted = match ca {
            Some(path) => roots(path)?,
            None => Arc::new(system_roots(url.starts_with("https:"))?),
        };
        let tls =
            rustls::ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_local_address(from);
        let connector = HttpsConnectorBuilder::new()
            .with_tls_config(tls.with_root_certificates(trusted).with_no_client_auth());
        let client = Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_max_idle_per_host(MAX_IDLE_CONNECTIONS)
            .build(connector.https_or_http().enable_http1().wrap_connector(tcp));
        Ok(Self { client, authorization: authorization.transpose()? })
    }

    /// The caller sets the deadline.
    pub async fn send(&self, request: Builder, body: Bytes) -> Result<Response<Bytes>, Failure> {
        let (head, body) = self.start(request, body).await?.into_parts();
        let body = Limited::new(body, MAX_BODY_BYTES)
            .collect()
            .await
            .map_err(|_| Failure::Invalid("its body is cut short, or over 64 KiB"))?;
        Ok(Response::from_parts(head, body.to_bytes()))
    }

    /// Returns as soon as the response's head has come.
    pub async fn start(&self, request: Builder, body: Bytes) -> Result<Response<Incoming>, Failure> {
        let refused = |error: anyhow::Error| Failure::Refused(error.root_cause().to_string());
        let mut request = request.header(USER_AGENT, concat!("portway/", env!("CARGO_PKG_VERSION")));
        if let Some(headers) = request.headers_mut() {
            headers.entry(ACCEPT).or_insert(HeaderValue::from_static("application/json"));
        }
        if let Some(authorization) = &self.authorization {
            request = request.header(AUTHORIZATION, authorization);
        }
        let request = request.body(Full::new(body)).map_err(|error| refused(error.into()))?;
        self.client.request(request).await.map_err(|error| refused(error.into()))
    }
}

/// A secret from a file of one line.
pub fn read_token(path: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_TOKEN_BYTES as u64 + 1).read_to_end(&mut bytes))
        .with_context(|| format!("{}: cannot read a token", path.display()))?;
    // Windows editors add a byte-order mark, and may save UTF-16.
    let (text, _, has_errors) = encoding_rs::UTF_8.decode(&bytes);
    let token = text.trim();
    ensure!(
        !has_errors
            && !token.is_empty()
            && bytes.len() <= MAX_TOKEN_BYTES
            && !token.contains(char::is_control),
        "{}: a token is one line of plain text, of at most {MAX_TOKEN_BYTES} bytes",
        path.display()
    );
    Ok(token.to_owned())
}

fn system_roots(are_needed: bool) -> anyhow::Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    if are_needed {
        let (added, _) = roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        anyhow::ensure!(
            added > 0,
            "this host trusts no certificate authority; install ca-certificates, or give a `ca`"
        );
    }
    Ok(roots)
}
