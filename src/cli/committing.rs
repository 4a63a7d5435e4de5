//! What every command that makes a generation does around it: the dry run, the fleet's guard, and telling the routers.

use anyhow::Context;

use super::output::tell;
use super::{Output, diff};
use crate::config::Config;
use crate::fleet::Following;
use crate::router::{Command, Routers};
use crate::store::{Commit, Difference, Store, StoreError};

/// Makes a change, and tells its notes. In a dry run it lists each key that would change, and then the counts.
pub fn list_if_dry_run(
    is_dry_run: bool,
    output: &mut Output,
    change: impl FnOnce(Option<&mut dyn FnMut(&Difference)>) -> Result<Commit, StoreError>,
) -> anyhow::Result<Commit> {
    let mut listed = Ok(());
    let mut list = |difference: &Difference| {
        if listed.is_ok() {
            listed = diff::describe(difference, output);
        }
    };
    let (commit, ()) = (change(is_dry_run.then_some(&mut list))?, listed?);
    let event = &commit.event;
    event.notes.iter().for_each(tell);
    if is_dry_run {
        output.result(&event.as_dry_run(), format_args!("dry run: {}", event.effect()))?;
    }
    Ok(commit)
}

pub fn refuse_in_a_fleet(config: &Config, store: &Store) -> Result<(), StoreError> {
    match config.startup.fleet {
        Some(_) => Err(StoreError::InFleet(store.root().to_owned())),
        None => store.refuse_if_in_fleet(),
    }
}

/// What a writer of the next generation needs to know.
pub fn following(config: &Config, store: &Store) -> Following {
    // Only an optimisation, so a router that cannot be asked just means a slower check.
    let live_bases = Routers::of(store.root()).ask::<Option<u64>>(Command::LiveBase).unwrap_or_default();
    let checked_base = live_bases.into_iter().flatten().next();
    Following { checked_base, keep_generations: config.keep_generations, keep_seconds: config.keep_seconds }
}

/// Has every running router answer from a new generation, and then reports it.
pub fn announce(
    commit: &Commit,
    mut summary: serde_json::Value,
    store: &Store,
    output: &mut Output,
) -> anyhow::Result<()> {
    let event = &commit.event;
    if let Some(error) = &commit.cleanup_error {
        warn(format!("cannot remove old generations: {error}"), &mut summary);
    }
    let live: Vec<Option<u64>> = Routers::of(store.root())
        .ask(Command::Refresh)
        .with_context(|| format!("generation {} is stored, but is not known to be live", event.generation))?;
    summary["live"] = (!live.is_empty()).into();
    let state = if live.is_empty() { "stored" } else { "live" };
    output.result(&summary, format_args!("generation {} is {state}: {}", event.generation, event.effect()))
}

/// In a fleet, a router that cannot be told still takes the change from the log.
pub fn refresh_or_warn(store: &Store, summary: &mut serde_json::Value) {
    if let Err(error) = Routers::of(store.root()).ask::<Option<u64>>(Command::Refresh) {
        warn(format!("{error:#}"), summary);
    }
}

/// For what comes to light after a change is made: it goes to standard error, and joins the notes in `summary`.
pub fn warn(warning: String, summary: &mut serde_json::Value) {
    let note = format!("warning: {warning}");
    tell(&note);
    let earlier = summary["notes"].as_array().cloned().unwrap_or_default();
    summary["notes"] = earlier.into_iter().chain([note.into()]).collect();
}
