//! `portway history`.

use super::{ListFlag, Location, Output};
use crate::store::{Event, EventKind};

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Oldest first. A generation marked \"not kept\" can no longer be dumped or brought back.

Examples:
  portway history --data ./data
  portway history --data ./data --json | tail -n 1")]
pub struct Args {
    #[command(flatten)]
    list: ListFlag,
}

pub fn run(args: &Args, location: &Location, output: &mut Output) -> anyhow::Result<()> {
    let (_, store) = location.open()?;
    if !store.root().is_dir() {
        return Err(store.absence_of(None).into());
    }
    let (history, list) = (store.history()?, args.list.name());
    if let Some(list) =
        list.filter(|&list| !history.iter().any(|(event, _)| event.list.as_ref() == Some(list)))
        && store.newest_manifest()?.is_none_or(|newest| !newest.lists.contains_key(list))
    {
        return Err(store.absence_of(Some(list)).into());
    }
    for (event, is_kept) in history.into_iter().filter(|(event, _)| event.may_change(list)) {
        let json = event.as_history(is_kept);
        let note = if is_kept { "" } else { " (not kept)" };
        // On the same line, since scripts count on one for each generation.
        let notes: String = event.notes.iter().map(|note| format!("  [{note}]")).collect();
        output.result(&json, format_args!("{:>4}  {}{notes}{note}", event.generation, describe(&event)))?;
    }
    Ok(())
}

pub fn describe(event: &Event) -> String {
    let files: Vec<String> =
        event.files.iter().map(|file| format!("{} (sha256 {})", file.name, file.sha256)).collect();
    let what = match event.kind {
        EventKind::Build if files.is_empty() => "build from a node's own table".to_owned(),
        EventKind::Build => format!("build {}", files.join(", ")),
        EventKind::Apply => {
            let feed = event.feed.as_ref().map(|feed| format!(" of feed {feed}")).unwrap_or_default();
            format!("apply {}{feed}", files.join(", "))
        }
        EventKind::Rollback => format!("rollback to {}", event.restored.unwrap_or_default()),
    };
    format!("{}  {}  {what}", event.time, event.effect())
}
