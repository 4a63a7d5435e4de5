//! `portway build` and `portway apply`, which read the same files in the same way.

use anyhow::Context;
use serde_json::json;

use super::files::{CommonArgs, progress_bar, read_files};
use super::output::tell;
use super::{Location, Output, diff};
use crate::config::Config;
use crate::router::{Command, Routers};
use crate::store::{Commit, Difference, EventKind, Options, Store, StoreError};

#[derive(Debug, clap::Args)]
#[command(after_help = "\
A file is CSV with a header, and may be packed with gzip or zip, or be an xlsx workbook.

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
    let mut listed = Ok(());
    let mut list = |difference: &Difference| {
        if listed.is_ok() {
            listed = diff::describe(difference, output);
        }
    };
    let options = Options {
        force,
        receipt: None,
        checked_base: live_base(&store),
        keep_generations: config.keep_generations,
        dry_run: args.dry_run.then_some(&mut list),
        progress: Some(&|rows| bar.set_position(rows)),
    };
    let commit =
        if kind == EventKind::Build { store.build(changes, options) } else { store.apply(changes, options) };
    bar.finish_and_clear();
    let (commit, ()) = (commit?, listed?);

    if args.dry_run {
        let summary = commit.event.as_dry_run();
        return output
            .result(&summary, format_args!("dry run: {}; {} rows", commit.event.counts, commit.event.rows));
    }
    if kind == EventKind::Apply && commit.event.generation == 1 {
        tell(format_args!("{} held no table, so this delta has started a new one", store.root().display()));
    }
    let mut summary = json!(commit.event);
    if let Some((count, path)) = rejects {
        (summary["rejected"], summary["rejects"]) = (count.into(), path.to_string_lossy().into());
    }
    announce(&commit, summary, &store, output)
}

pub fn refuse_in_a_fleet(config: &Config, store: &Store) -> Result<(), StoreError> {
    match config.startup.fleet {
        Some(_) => Err(StoreError::InFleet(store.root().to_owned())),
        None => store.refuse_if_in_fleet(),
    }
}

/// Only an optimisation, so a router that cannot be asked just means a slower check.
pub fn live_base(store: &Store) -> Option<u64> {
    Routers::of(store.root()).ask::<Option<u64>>(Command::LiveBase).ok()?.into_iter().flatten().next()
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
        tell(format_args!("warning: cannot remove old generations: {error}"));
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
