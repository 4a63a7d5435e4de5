//! `portway build` and `portway apply`, which read the same files in the same way.

use serde_json::json;

use super::committing::{announce, following, list_if_dry_run, refuse_in_a_fleet};
use super::files::{CommonArgs, progress_bar, read_files};
use super::{Location, Output};
use crate::store::{EventKind, Options};

#[derive(Debug, clap::Args)]
#[command(after_help = "\
A file is CSV with a header, and may be packed with gzip, zip or tar, or be XML or an xlsx workbook.
`portway inspect FILE` shows how one would be read.

Examples:
  portway build --data ./data ported.csv
  portway build --data ./data --layout ofcom S7.csv
  portway build --data ./data --map 'number=+44{1}*' --map 'carrier={CP Name}' --where 2=Allocated S7.csv
  portway build --data ./data --list dno do-not-originate.csv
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
