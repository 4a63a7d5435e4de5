//! Fetches a feed's files from a web server or an SFTP server. A file reaches the [`Inbox`] only once it is whole.

mod https;
mod inbox;
mod sftp;
mod ssh;

use std::time::Duration;

use anyhow::anyhow;

pub use inbox::{FileServer, Inbox, Offer};
pub use ssh::answer_ssh_prompt;

/// For all the files of one fetch.
const MAX_FETCH_TIME: Duration = Duration::from_secs(6 * 3600);

impl FileServer {
    /// Reads the files that it names, and connects to nothing.
    pub fn check_files(&self) -> anyhow::Result<()> {
        if self.url.scheme() == "sftp" { ssh::check_files(self) } else { https::Client::new(self).map(drop) }
    }

    /// Blocks until every file that `inbox` wants is in it, or one fails. `usual_name` is for a URL that names no file.
    pub fn fetch(&self, usual_name: &str, inbox: &mut dyn Inbox) -> anyhow::Result<()> {
        let fetching = async {
            match self.url.scheme() {
                "sftp" => sftp::fetch(self, inbox).await,
                _ => https::Client::new(self)?.fetch(usual_name, inbox).await,
            }
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let done = runtime.block_on(async { tokio::time::timeout(MAX_FETCH_TIME, fetching).await });
        // A name that is still being looked up must not hold the feed.
        runtime.shutdown_background();
        done.map_err(|_| anyhow!("it took more than the limit of {} hours", MAX_FETCH_TIME.as_secs() / 3600))?
    }
}
