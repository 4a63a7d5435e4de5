//! One file from a web server, if it has changed.

use anyhow::{Context, anyhow, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::header::{self, HeaderName};
use hyper::{Request, Response, StatusCode};
use url::{Position, Url};

use super::inbox::{FileServer, Inbox, MAX_SILENCE, Offer, decoded, is_safe_name};
use crate::remote::web::{WebClient, read_token};

const MAX_REDIRECTS: usize = 5;
const MAX_VALIDATOR_BYTES: usize = 200;

pub struct Client<'a> {
    url: &'a Url,
    web: WebClient,
    authorization: Option<String>,
}

impl<'a> Client<'a> {
    pub fn new(server: &'a FileServer) -> anyhow::Result<Self> {
        let authorization = match (&server.token_file, server.user()) {
            (Some(path), _) => Some(format!("Bearer {}", read_token(path)?)),
            (None, Some(user)) => {
                let password =
                    server.password_file.as_deref().map(read_token).transpose()?.unwrap_or_default();
                Some(format!("Basic {}", BASE64_STANDARD.encode(format!("{user}:{password}"))))
            }
            (None, None) => None,
        };
        let web = WebClient::new(server.url.as_str(), None, server.ca.as_deref(), None)?;
        Ok(Self { url: &server.url, web, authorization })
    }

    pub async fn fetch(&self, usual_name: &str, inbox: &mut dyn Inbox) -> anyhow::Result<()> {
        let name = self.url.path().rsplit('/').next().map(decoded).filter(|name| is_safe_name(name));
        let name = name.unwrap_or_else(|| usual_name.to_owned());
        let (response, url) = self.get(inbox.last_version(&name).unwrap_or_default()).await?;
        match response.status() {
            StatusCode::OK => {}
            StatusCode::NOT_MODIFIED => return Ok(()),
            status => bail!("the server answers {status}"),
        }
        let has = |name| response.headers().contains_key(name);
        // Over TLS, a connection that is cut cannot pass for one that was closed.
        ensure!(
            has(header::CONTENT_LENGTH) || has(header::TRANSFER_ENCODING) || url.scheme() == "https",
            "the server gives no length, so a cut download could not be told from a whole one"
        );
        let Some(offer) = inbox.choose(vec![offer_of(name, &response)]).pop() else { return Ok(()) };
        inbox.begin()?;
        let mut body = response.into_body();
        while let Some(frame) = in_time(body.frame()).await? {
            let frame = frame
                .map_err(|error| anyhow!("the download is cut short: {}", anyhow!(error).root_cause()))?;
            frame.data_ref().into_iter().try_for_each(|bytes| inbox.write(bytes))?;
        }
        Ok(inbox.finish(&offer)?)
    }

    /// Follows redirects, and returns the last URL too. `known` is the version that need not be sent.
    async fn get(&self, known: String) -> anyhow::Result<(Response<Incoming>, Url)> {
        let (mut url, (tag, modified)) = (self.url.clone(), known.split_once('\n').unwrap_or_default());
        for _ in 0..=MAX_REDIRECTS {
            let target = format!("{}://{}", url.scheme(), &url[Position::BeforeHost..Position::AfterQuery]);
            // The secret is for the server that the configuration names, and no other.
            let authorization = self.authorization.as_deref().filter(|_| url.origin() == self.url.origin());
            let headers = [
                (header::ACCEPT, "*/*"),
                (header::AUTHORIZATION, authorization.unwrap_or_default()),
                if tag.is_empty() {
                    (header::IF_MODIFIED_SINCE, modified)
                } else {
                    (header::IF_NONE_MATCH, tag)
                },
            ];
            let given = headers.into_iter().filter(|(_, value)| !value.is_empty());
            let request =
                given.fold(Request::get(target), |request, (name, value)| request.header(name, value));
            let response = in_time(self.web.start(request, Default::default())).await??;
            let Some(location) =
                text_of(&response, header::LOCATION).filter(|_| response.status().is_redirection())
            else {
                return Ok((response, url));
            };
            let next = url.join(location).context("the server redirects to what is no URL")?;
            ensure!(
                next.scheme() == "https" || next.scheme() == url.scheme(),
                "the server redirects to a URL that is not https:"
            );
            url = next;
        }
        bail!("the server redirects more than {MAX_REDIRECTS} times")
    }
}

fn offer_of(name: String, response: &Response<Incoming>) -> Offer {
    let time_in =
        |name| jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(text_of(response, name)?).ok();
    let now = time_in(header::DATE).unwrap_or_else(jiff::Timestamp::now).as_second();
    let modified = time_in(header::LAST_MODIFIED).map(|time| time.as_second());
    let [tag, time] = [header::ETAG, header::LAST_MODIFIED].map(|name| {
        text_of(response, name).filter(|text| text.len() <= MAX_VALIDATOR_BYTES).unwrap_or_default()
    });
    // Both count whole seconds on most servers, so a file this new could change again unseen (RFC 9110 section 8.8.2.2).
    let is_reliable = modified.map_or(!tag.is_empty(), |modified| modified < now - 1);
    let version = if is_reliable { format!("{tag}\n{time}") } else { String::new() };
    Offer { name, version, modified: modified.unwrap_or(0) }
}

fn text_of(response: &Response<Incoming>, name: HeaderName) -> Option<&str> {
    response.headers().get(name)?.to_str().ok()
}

async fn in_time<T>(work: impl Future<Output = T>) -> anyhow::Result<T> {
    let silent = |_| anyhow!("the server has said nothing for {} seconds", MAX_SILENCE.as_secs());
    tokio::time::timeout(MAX_SILENCE, work).await.map_err(silent)
}
