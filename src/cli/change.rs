//! `portway build` and `portway apply`, which read the same files in the same way.

use anyhow::Context;
use serde_json::json;

use super::files::{CommonArgs, progress_bar, read_files};
use super::output::tell;
use super::{Location, Output, diff};
use crate::config::Config;
use crate::fleet::Following;
use crate::router::{Command, Routers};
use crate::store::{Commit, Difference, EventKind, Options, Store, StoreError};

#[derive(Debug, clap::Args)]
#[command(after_help = "\
A file is CSV with a header, and may be packed with gzip, zip or tar, or be XML or an xlsx workbook.
`portway inspect FILE` shows how one would be read.

Examples:
  portway build --data ./data ported.csv
  portway build --data ./data --layout ofcom S7.csv
  portway build --data ./data --map 'number=+44{1}*' --map 'carrier={CP Name}' --where 2=Allocated S7.csv
  xz -dc full.csv.xz | portway build --data ./data -")]
pub struct BuildArgs {
    #[command(flatten)]
    pub common: CommonArgs,
    /// Accept a table of under half the current size
    #[arg(long)]
    pub force: bool,
}

#[derive(Debug, clap::Args)]
#[command(after_help = "\
With a router running, this returns once every worker answers from the new generation.

Examples:
  portway apply --data ./data todays-ports.csv
  portway apply --data ./data --dry-run --country GB todays-ports.xlsx
  printf 'number,rn\\n+447700900123,+447992000\\n' | portway apply --data ./data -")]
pub struct ApplyArgs {
    #[command(flatten)]
    pub common: CommonArgs,
}

pub fn run(
    kind: EventKind,
    args: &CommonArgs,
    force: bool,
    location: &Location,
    output: &mut Output,
) -> anyhow::Result<()> {
    let (config, store) = location.open()?;
    if !args.dry_run {
        refuse_in_a_fleet(&config, &store)?;
    }
    let (changes, rejects) = read_files(args, &args.format(&config)?, &store, None)?;

    let bar = progress_bar(Some(changes.rows()), "writing {wide_bar} {human_pos}/{human_len} rows");
    let commit = list_if_dry_run(args.dry_run, output, |dry_run| {
        let progress = |rows| bar.set_position(rows);
        let options = Options {
            force,
            dry_run: dry_run.map(|list| list as _),
            progress: Some(&progress),
            ..following(&config, &store).options()
        };
        let commit = if kind == EventKind::Build {
            store.build(changes, options)
        } else {
            store.apply(changes, options)
        };
        bar.finish_and_clear();
        commit
    })?;
    if args.dry_run {
        return Ok(());
    }
    let mut summary = json!(commit.event);
    if let Some((count, path)) = rejects {
        (summary["rejected"], summary["rejects"]) = (count.into(), path.to_string_lossy().into());
    }
    announce(&commit, summary, &store, output)
}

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
        output.result(&event.as_dry_run(), format_args!("dry run: {}; {} rows", event.counts, event.rows))?;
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
    output.result(
        &summary,
        format_args!("generation {} is {state}: {}; {} rows", event.generation, event.counts, event.rows),
    )
}

/// For what comes to light after a change is made: it goes to standard error, and joins the notes in `summary`.
pub fn warn(warning: String, summary: &mut serde_json::Value) {
    let note = format!("warning: {warning}");
    tell(&note);
    let earlier = summary["notes"].as_array().cloned().unwrap_or_default();
    summary["notes"] = earlier.into_iter().chain([note.into()]).collect();
}
