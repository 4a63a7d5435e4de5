//! The two ends of a download: the server, and the folder that takes its files.

use std::fmt;
use std::io;
use std::path::PathBuf;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use url::Url;

use crate::snapshot::Timestamp;

/// A server that says nothing for this long has failed.
pub const MAX_SILENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Debug)]
pub struct FileServer {
    /// It holds no password.
    pub url: Url,
    pub password_file: Option<PathBuf>,
    pub token_file: Option<PathBuf>,
    pub ca: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    pub known_hosts: Option<PathBuf>,
}

/// A file that a server has.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Offer {
    /// It is safe as the name of a file in a folder.
    pub name: String,
    /// It changes when the content does. Empty if the server gives nothing that can be relied on to.
    pub version: String,
    pub modified: Timestamp,
}

pub trait Inbox {
    /// Those that are to be fetched, in order.
    fn choose(&mut self, offers: Vec<Offer>) -> Vec<Offer>;
    /// The version that was last fetched under this name.
    fn last_version(&self, name: &str) -> Option<String>;
    /// Starts a file, and forgets any that was not finished.
    fn begin(&mut self) -> io::Result<()>;
    fn write(&mut self, bytes: &[u8]) -> io::Result<()>;
    fn finish(&mut self, offer: &Offer) -> io::Result<()>;
}

impl FileServer {
    pub fn parse_url(text: &str) -> Result<Url, String> {
        let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "https" | "http" | "sftp"));
        let url = url
            .filter(|url| url.host_str().is_some_and(|host| !host.is_empty() && !host.starts_with('-')))
            .ok_or("write the URL as in https://host/ports.csv or sftp://user@host/out/*.gz")?;
        if url.password().is_some() {
            return Err(
                "the URL must hold no password; put that in a file, and name it with `password_file`"
                    .to_owned(),
            );
        }
        if url.scheme() == "sftp" {
            folder_and_pattern(&url)?;
        }
        Ok(url)
    }

    pub(super) fn user(&self) -> Option<String> {
        Some(decoded(self.url.username())).filter(|user| !user.is_empty())
    }
}

/// Without the query, which may hold a secret.
impl fmt::Display for FileServer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.url[..url::Position::AfterPath])
    }
}

pub fn decoded(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

/// Of an SFTP URL. A path that starts with `/~/` is in the user's home.
pub fn folder_and_pattern(url: &Url) -> Result<(String, glob::Pattern), String> {
    // A ? is a wildcard here, and opens no query.
    let path = decoded(&url[url::Position::BeforePath..]);
    let (folder, name) = path.rsplit_once('/').unwrap_or(("/~", ""));
    if folder.contains(['*', '?']) {
        return Err("only the last part of an sftp: URL can have wildcards".to_owned());
    }
    let pattern =
        glob::Pattern::new(if name.is_empty() { "*" } else { name }).map_err(|error| error.to_string())?;
    Ok((folder.strip_prefix("/~").map_or(format!("{folder}/"), |home| format!(".{home}/")), pattern))
}

/// Whether a server's name for a file can be its name here.
pub fn is_safe_name(name: &str) -> bool {
    (1..=200).contains(&name.len())
        && !name.starts_with('.')
        && !name.contains(|c: char| c == '/' || c.is_control())
}
