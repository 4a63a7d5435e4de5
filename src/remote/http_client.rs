//! A dip by HTTP: a GET whose answer is a JSON object, or the bare RN.

use hyper::body::Bytes;
use hyper::header::{ACCEPT, AUTHORIZATION, CACHE_CONTROL, HeaderMap, WWW_AUTHENTICATE};
use hyper::{Request, Response, StatusCode};
use serde_json::Value;
use tokio::time::{Instant, timeout_at};

use super::digest::Login;
use super::finding::{DipQuery, Fields, Finding};
use super::{Failure, WebClient};
use crate::route::{AnswerForm, HttpService, JsonFields, Knowledge, Source};
use crate::snapshot::is_own_column;

#[derive(Debug)]
pub struct HttpClient {
    client: WebClient,
    service: HttpService,
    login: Option<Login>,
}

impl HttpClient {
    /// Reads the service's files.
    pub fn new(source: &Source, service: &HttpService) -> anyhow::Result<Self> {
        let token = service.token_file.as_deref().map(|path| (&*service.token_scheme, path));
        let client = WebClient::new(&service.url, token, service.ca.as_deref(), source.from)?;
        Ok(Self { client, service: service.clone(), login: Login::of(source)? })
    }

    /// Answers one digest challenge, if there is one.
    async fn get(&self, dip_query: DipQuery<'_>) -> Result<Response<Bytes>, Failure> {
        let url = self.service.url.replace("{number}", &dip_query.spelled().replace('+', "%2B"));
        let request = || match dip_query.source.answer {
            AnswerForm::Bare => Request::get(&url).header(ACCEPT, "text/plain, */*"),
            AnswerForm::Standard => Request::get(&url),
        };
        let response = self.client.send(request(), Bytes::new()).await?;
        let Some(login) = self.login.as_ref().filter(|_| response.status() == StatusCode::UNAUTHORIZED)
        else {
            return Ok(response);
        };
        let again = request();
        let path = again.uri_ref().and_then(|uri| uri.path_and_query()).map_or("/", |path| path.as_str());
        let answer = login.answer(
            response.headers().get_all(WWW_AUTHENTICATE).iter().map(|value| value.as_bytes()),
            "GET",
            path,
        )?;
        self.client.send(again.header(AUTHORIZATION, answer), Bytes::new()).await
    }

    pub async fn ask(&self, dip_query: DipQuery<'_>, deadline: Instant) -> Result<Finding, Failure> {
        let response = timeout_at(deadline, self.get(dip_query)).await.map_err(|_| Failure::TimedOut)??;
        let (status, seconds, body) =
            (response.status(), seconds_to_keep(response.headers()), response.into_body());
        let object = serde_json::from_slice::<Value>(&body).ok().filter(Value::is_object);
        match (status, object) {
            (StatusCode::OK, _) if dip_query.source.answer == AnswerForm::Bare => {
                dip_query.finding_in_bare(&encoding_rs::UTF_8.decode(&body).0, seconds)
            }
            (StatusCode::OK, Some(object)) => read(dip_query, &object, &self.service.fields, seconds),
            (StatusCode::OK, None) => Err(Failure::Invalid("it is no JSON object")),
            // A 404 that is not JSON more likely means a wrong URL, and another Portway says when it does.
            (StatusCode::NOT_FOUND, Some(object))
                if object["error"] != "no_such_path" && object["error"] != "no_such_list" =>
            {
                dip_query.no_record(seconds)
            }
            _ => Err(Failure::Refused(format!("it answers {status}"))),
        }
    }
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
    dip_query: DipQuery,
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
    let target = if number.is_empty() { None } else { dip_query.target_in(number.as_bytes())? };
    let [rn, cic, carrier, rate_code] =
        [text(&pointers.rn)?, text(&pointers.cic)?, text(&pointers.carrier)?, text(&pointers.rate_code)?];
    let (knowledge, rn) = match (object.pointer(&pointers.found).and_then(Value::as_bool), &*rn) {
        (Some(false), _) => return dip_query.no_record(seconds),
        // Nothing is said of where the target is served, so it has yet to be dipped.
        (_, "") if target.is_some() && cic.is_empty() => (Knowledge::Unmarked, ""),
        // Otherwise an error, such as a spent quota, would read as "not ported".
        (None, _) if object.pointer(&pointers.rn).is_none() => {
            return Err(Failure::Invalid("it has neither the rn field nor the found field"));
        }
        (_, "!") => (Knowledge::Unmarked, ""),
        (_, "=") => (Knowledge::Dipped, ""),
        (_, rn) => (Knowledge::Dipped, rn),
    };
    dip_query.finding(
        knowledge,
        Fields {
            target,
            rn: rn.as_bytes(),
            cic: cic.as_bytes(),
            carrier: &carrier,
            rate_code: &rate_code,
            own_columns: own_columns(object, pointers),
            ..Fields::default()
        },
        seconds,
    )
}

fn own_columns(object: &Value, pointers: &JsonFields) -> Vec<(String, String)> {
    let named =
        pointers.own_columns.iter().filter_map(|(name, pointer)| Some((name, object.pointer(pointer)?)));
    let at_the_top = object
        .as_object()
        .into_iter()
        .flatten()
        .filter(|(name, _)| pointers.own_columns.is_empty() && is_own_column(name.as_bytes()));
    let column = |(name, value): (&String, &Value)| match value {
        Value::String(text) => Some((name.clone(), text.clone())),
        Value::Number(_) | Value::Bool(_) => Some((name.clone(), value.to_string())),
        _ => None,
    };
    named.chain(at_the_top).filter_map(column).collect()
}
