//! A dip by HTTP: a GET whose answer is a JSON object, over connections that are kept open.

use std::sync::Arc;

use anyhow::Context;
use http_body_util::{BodyExt, Empty, Limited};
use hyper::body::Bytes;
use hyper::header::{ACCEPT, AUTHORIZATION, CACHE_CONTROL, HeaderMap, HeaderValue, USER_AGENT};
use hyper::{Request, StatusCode};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use rustls::RootCertStore;
use serde_json::Value;
use tokio::time::{Instant, timeout_at};

use super::Failure;
use super::finding::{Asking, Fields, Finding};
use crate::io::certificates::{provider, roots};
use crate::route::{HttpService, JsonFields, Knowledge, Source};

const MAX_BODY_BYTES: usize = 64 << 10;
const MAX_IDLE_CONNECTIONS: usize = 64;

#[derive(Debug)]
pub struct HttpClient {
    client: Client<HttpsConnector<HttpConnector>, Empty<Bytes>>,
    service: HttpService,
    authorization: Option<HeaderValue>,
}

impl HttpClient {
    /// Reads the service's files.
    pub fn new(source: &Source, service: &HttpService) -> anyhow::Result<Self> {
        let authorization = service.token_file.as_ref().map(|path| {
            let token = std::fs::read_to_string(path)
                .with_context(|| format!("{}: cannot read a token", path.display()))?;
            let value = HeaderValue::try_from(format!("Bearer {}", token.trim()))
                .ok()
                .filter(|_| !token.trim().is_empty());
            let mut value =
                value.with_context(|| format!("{}: a token is one line of plain text", path.display()))?;
            value.set_sensitive(true);
            anyhow::Ok(value)
        });
        let trusted = match &service.ca {
            Some(path) => roots(path)?,
            None => Arc::new(system_roots(service.url.starts_with("https:"))?),
        };
        let tls =
            rustls::ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_local_address(source.from);
        let connector = HttpsConnectorBuilder::new()
            .with_tls_config(tls.with_root_certificates(trusted).with_no_client_auth());
        let client = Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_max_idle_per_host(MAX_IDLE_CONNECTIONS)
            .build(connector.https_or_http().enable_http1().wrap_connector(tcp));
        Ok(Self { client, service: service.clone(), authorization: authorization.transpose()? })
    }

    pub async fn ask(&self, asking: Asking<'_>, deadline: Instant) -> Result<Finding, Failure> {
        let (status, seconds, body) =
            timeout_at(deadline, self.get(asking)).await.map_err(|_| Failure::TimedOut)??;
        let object = serde_json::from_slice::<Value>(&body).ok().filter(Value::is_object);
        match (status, object) {
            (StatusCode::OK, Some(object)) => read(asking, &object, &self.service.fields, seconds),
            (StatusCode::OK, None) => Err(Failure::Invalid("it is no JSON object")),
            // A 404 that is not JSON more likely means a wrong URL.
            (StatusCode::NOT_FOUND, Some(_)) => asking.no_record(seconds),
            _ => Err(Failure::Refused(format!("it answers {status}"))),
        }
    }

    async fn get(&self, asking: Asking<'_>) -> Result<(StatusCode, Option<u32>, Bytes), Failure> {
        let refused = |error: anyhow::Error| Failure::Refused(error.root_cause().to_string());
        let mut request =
            Request::get(self.service.url.replace("{number}", &asking.spelled().replace('+', "%2B")))
                .header(ACCEPT, "application/json")
                .header(USER_AGENT, concat!("portway/", env!("CARGO_PKG_VERSION")));
        if let Some(authorization) = &self.authorization {
            request = request.header(AUTHORIZATION, authorization);
        }
        let request = request.body(Empty::new()).map_err(|error| refused(error.into()))?;
        let (head, body) =
            self.client.request(request).await.map_err(|error| refused(error.into()))?.into_parts();
        let body = Limited::new(body, MAX_BODY_BYTES)
            .collect()
            .await
            .map_err(|_| Failure::Invalid("its body is cut short, or over 64 KiB"))?;
        Ok((head.status, seconds_to_keep(&head.headers), body.to_bytes()))
    }
}

fn system_roots(are_needed: bool) -> anyhow::Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    if are_needed {
        let (added, _) = roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        anyhow::ensure!(
            added > 0,
            "this host trusts no certificate authority; install ca-certificates, or give the source a `ca`"
        );
    }
    Ok(roots)
}

fn seconds_to_keep(headers: &HeaderMap) -> Option<u32> {
    let directives = headers
        .get_all(CACHE_CONTROL)
        .iter()
        .filter_map(|value| value.to_str().ok())
        .flat_map(|value| value.split(','));
    let limit = |directive: &str| match &*directive.trim().to_ascii_lowercase() {
        "no-store" | "no-cache" => Some(0),
        other => other.strip_prefix("max-age=").map(|seconds| seconds.parse().unwrap_or(0)),
    };
    directives.filter_map(limit).min()
}

fn read(
    asking: Asking,
    object: &Value,
    pointers: &JsonFields,
    seconds: Option<u32>,
) -> Result<Finding, Failure> {
    let text = |pointer: &str| match object.pointer(pointer) {
        None | Some(Value::Null) => Ok(String::new()),
        Some(Value::String(text)) => Ok(text.clone()),
        Some(Value::Number(number)) if number.is_u64() => Ok(number.to_string()),
        Some(_) => Err(Failure::Invalid("a field is neither text nor digits")),
    };
    let number = text(&pointers.number)?;
    if !number.is_empty() && !asking.is_named_by(number.as_bytes()) {
        return Err(Failure::Invalid("it is about another number"));
    }
    let [rn, cic, carrier, rate_code] =
        [text(&pointers.rn)?, text(&pointers.cic)?, text(&pointers.carrier)?, text(&pointers.rate_code)?];
    let (knowledge, rn) = match (object.pointer(&pointers.found).and_then(Value::as_bool), &*rn) {
        (Some(false), _) => return asking.no_record(seconds),
        // Or an error, such as a spent quota, would read as "not ported".
        (None, _) if object.pointer(&pointers.rn).is_none() => {
            return Err(Failure::Invalid("it has neither the rn field nor the found field"));
        }
        (_, "!") => (Knowledge::Unmarked, ""),
        (_, "=") => (Knowledge::Dipped, ""),
        (_, rn) => (Knowledge::Dipped, rn),
    };
    asking.finding(
        knowledge,
        Fields {
            rn: rn.as_bytes(),
            cic: cic.as_bytes(),
            carrier: &carrier,
            rate_code: &rate_code,
            ..Fields::default()
        },
        seconds,
    )
}
