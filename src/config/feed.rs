//! The `[[feed]]` tables: where files of changes come from, and how they are read.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;
use url::Url;

use super::problem::{Problem, path_in, problem, within};
use super::values::{Label, parse_duration, text_value};
use crate::import::{DateOrder, Format, FormatOptions};
use crate::remote::FileServer;
use crate::route::Policy;
use crate::snapshot::ListName;

const MAX_FEEDS: usize = 64;
const DEFAULT_EVERY: Duration = Duration::from_secs(15 * 60);
const DEFAULT_MAX_REMOVED_PERCENT: u8 = 10;

text_value!(Interval(Duration) = |text| parse_duration(text, "100ms", "366d"));

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Kind {
    #[default]
    Delta,
    Full,
}

/// A sheet's name or its position.
#[derive(Debug, Deserialize)]
#[serde(untagged)]
enum Sheet {
    Name(String),
    Position(u32),
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FeedKeys {
    name: Label,
    #[serde(default)]
    kind: Kind,
    list: Option<Spanned<ListName>>,
    url: Option<Spanned<String>>,
    every: Option<Interval>,
    stale_after: Option<Interval>,
    max_removed_percent: Option<Spanned<u8>>,
    password_file: Option<PathBuf>,
    token_file: Option<PathBuf>,
    ca: Option<PathBuf>,
    key_file: Option<PathBuf>,
    known_hosts: Option<PathBuf>,
    #[serde(default)]
    skip_bad: bool,
    country: Option<String>,
    layout: Option<String>,
    #[serde(default)]
    map: Vec<String>,
    #[serde(default, rename = "where")]
    filters: Vec<String>,
    #[serde(default)]
    value: Vec<String>,
    date_order: Option<DateOrder>,
    time_zone: Option<String>,
    sheet: Option<Sheet>,
    delimiter: Option<String>,
    encoding: Option<String>,
}

#[derive(Debug)]
pub struct FeedSettings {
    pub name: String,
    /// `None` is the table.
    pub list: Option<ListName>,
    /// Set for a full feed.
    pub max_removed_percent: Option<u8>,
    pub server: Option<FileServer>,
    pub every: Duration,
    pub stale_after: Option<Duration>,
    pub format: Format,
    pub skips_bad_rows: bool,
}

pub fn compile(
    tables: Vec<Spanned<FeedKeys>>,
    policy: &Arc<Policy>,
    directory: &Path,
    warnings: &mut Vec<String>,
) -> Result<Vec<Arc<FeedSettings>>, Problem> {
    let mut feeds: Vec<Arc<FeedSettings>> = Vec::new();
    for table in &tables {
        let name = &table.get_ref().name.0;
        if feeds.len() == MAX_FEEDS {
            return Err(problem(table, format!("there can be at most {MAX_FEEDS} feeds")));
        } else if feeds.iter().any(|feed| feed.name == *name) {
            return Err(problem(table, format!("two feeds are named {name:?}")));
        }
        let feed = compile_feed(table, policy, directory)?;
        warnings.extend(doubts_about(&feed).map(|doubt| format!("feed {name:?} {doubt}")));
        feeds.push(Arc::new(feed));
    }
    Ok(feeds)
}

fn compile_feed(
    table: &Spanned<FeedKeys>,
    policy: &Arc<Policy>,
    directory: &Path,
) -> Result<FeedSettings, Problem> {
    let keys = table.get_ref();
    let options = FormatOptions {
        country: keys.country.clone(),
        layout: keys.layout.clone(),
        map: keys.map.clone(),
        filters: keys.filters.clone(),
        value: keys.value.clone(),
        date_order: keys.date_order,
        time_zone: keys.time_zone.clone(),
        sheet: keys.sheet.as_ref().map(|sheet| match sheet {
            Sheet::Name(name) => name.clone(),
            Sheet::Position(position) => position.to_string(),
        }),
        delimiter: keys.delimiter.clone(),
        encoding: keys.encoding.clone(),
    };
    if let Some(given) = keys.max_removed_percent.as_ref().filter(|_| keys.kind != Kind::Full) {
        return Err(problem(given, "max_removed_percent is for a feed with kind = \"full\""));
    }
    if let Some(list) =
        keys.list.as_ref().filter(|list| policy.network.override_list.as_ref() == Some(list.get_ref()))
    {
        return Err(problem(
            list,
            format!("{} is the `override`, which no feed may write to", list.get_ref()),
        ));
    }
    let max_removed = within(keys.max_removed_percent.clone(), "max_removed_percent", 0..=100)?;
    Ok(FeedSettings {
        name: keys.name.0.clone(),
        list: keys.list.clone().map(Spanned::into_inner),
        max_removed_percent: (keys.kind == Kind::Full)
            .then(|| max_removed.unwrap_or(DEFAULT_MAX_REMOVED_PERCENT)),
        server: compile_server(table, directory)?,
        every: keys.every.as_ref().map_or(DEFAULT_EVERY, |time| time.0),
        stale_after: keys.stale_after.as_ref().map(|time| time.0),
        format: options.format(Some(policy)).map_err(|error| problem(table, error.to_string()))?,
        skips_bad_rows: keys.skip_bad,
    })
}

fn compile_server(table: &Spanned<FeedKeys>, directory: &Path) -> Result<Option<FileServer>, Problem> {
    let keys = table.get_ref();
    // The error does not repeat it, since it may hold a password.
    let url = keys
        .url
        .as_ref()
        .map(|url| FileServer::parse_url(url.get_ref()).map_err(|reason| problem(url, reason)));
    let url = url.transpose()?;
    let is = |schemes: &[&str]| url.as_ref().is_some_and(|url| schemes.contains(&url.scheme()));
    let has_user = url.as_ref().is_some_and(|url| !url.username().is_empty());
    let uses = [
        ("every", keys.every.is_some(), url.is_some(), "a `url`"),
        (
            "password_file",
            keys.password_file.is_some(),
            has_user,
            "a `url` with a user, as in sftp://user@host/",
        ),
        (
            "token_file",
            keys.token_file.is_some(),
            is(&["https", "http"]) && !has_user,
            "an https: `url` with no user",
        ),
        ("ca", keys.ca.is_some(), is(&["https"]), "an https: `url`"),
        ("key_file", keys.key_file.is_some(), is(&["sftp"]), "an sftp: `url`"),
        ("known_hosts", keys.known_hosts.is_some(), is(&["sftp"]), "an sftp: `url`"),
    ];
    if let Some((key, .., need)) = uses.iter().find(|(_, is_given, has_use, _)| *is_given && !has_use) {
        return Err(problem(table, format!("`{key}` needs {need}")));
    }
    let path = |path: &Option<PathBuf>| path_in(directory, path.as_ref());
    Ok(url.map(|url| FileServer {
        url,
        password_file: path(&keys.password_file),
        token_file: path(&keys.token_file),
        ca: path(&keys.ca),
        key_file: path(&keys.key_file),
        known_hosts: path(&keys.known_hosts),
    }))
}

fn doubts_about(feed: &FeedSettings) -> impl Iterator<Item = &'static str> {
    let is_local = |url: &Url| {
        url.host_str().is_some_and(|host| matches!(host, "localhost" | "[::1]") || host.starts_with("127."))
    };
    let doubts = feed.server.iter().flat_map(move |server| {
        let is_sftp = server.url.scheme() == "sftp";
        [
            (
                server.url.scheme() == "http" && !is_local(&server.url),
                "is fetched without TLS, so anyone on the way can change its routes",
            ),
            (
                is_sftp && server.known_hosts.is_none(),
                "has no `known_hosts`, so its server's key must be in /etc/ssh/ssh_known_hosts",
            ),
            (
                is_sftp && server.key_file.is_none() && server.password_file.is_none(),
                "has neither `key_file` nor `password_file` to log in with",
            ),
            (
                feed.stale_after.is_some_and(|limit| limit <= feed.every),
                "has a `stale_after` no longer than `every`, so it will be stale between fetches",
            ),
        ]
    });
    doubts.filter_map(|(holds, doubt)| holds.then_some(doubt))
}
