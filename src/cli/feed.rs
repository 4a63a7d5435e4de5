//! `portway feed accept`.

use std::time::Duration;

use anyhow::{Context, bail};
use serde_json::json;

use super::{Location, Output, history};
use crate::feeds::Folder;
use crate::live::FeedState;
use crate::router::{Command, Routers};
use crate::watch::Status;

#[derive(Debug, clap::Args)]
#[command(after_help = "\
`portway status` shows each feed, and why a file is held.

Example:
  portway feed accept ranges --config /etc/portway/portway.toml")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Apply the file that a feed holds back, and wait until it is live
    #[command(after_help = "Example:\n  portway feed accept ranges --config /etc/portway/portway.toml")]
    Accept {
        /// The feed's name
        name: String,
    },
}

pub fn run(
    Args { action: Action::Accept { name } }: &Args,
    location: &Location,
    output: &mut Output,
) -> anyhow::Result<()> {
    let (_, store) = location.open()?;
    let path = Folder::of(store.root(), Some(name)).accept().with_context(|| format!("feed {name:?}"))?;
    let path = path.with_context(|| {
        format!("feed {name:?} holds no file on this node; `portway status` shows each feed")
    })?;
    while path.exists() {
        let routers: Vec<Status> = Routers::of(store.root()).ask(Command::Status)?;
        match routers.into_iter().flat_map(|router| router.feeds).find(|feed| feed.name == *name) {
            None => {
                let text = format_args!(
                    "{} is accepted, and is applied once a router runs the feed",
                    path.display()
                );
                return output.result(&json!({"accepted": path, "live": false}), text);
            }
            Some(feed) if feed.state == FeedState::Refused && path.exists() => {
                bail!("{}", feed.error.unwrap_or_default())
            }
            Some(_) => std::thread::sleep(Duration::from_millis(50)),
        }
    }
    let file = path.file_name().unwrap_or_default().to_string_lossy();
    let mut events = store.history()?.into_iter().map(|(event, _)| event);
    let event = events.rfind(|event| {
        event.feed.as_ref() == Some(name) && event.files.iter().any(|source| source.name == file)
    });
    let event = event.with_context(|| format!("{} has gone, and was not applied", path.display()))?;
    let mut summary = json!(event);
    (summary["accepted"], summary["live"]) = (json!(path), true.into());
    output.result(
        &summary,
        format_args!("generation {} is live: {}", event.generation, history::describe(&event)),
    )
}
