//! `portway fleet publish`.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Context;
use serde_json::json;

use super::connect::fleet_of;
use crate::cli::change;
use crate::cli::committing::{following, refresh_or_warn, warn};
use crate::cli::files::{CommonArgs, read_files};
use crate::cli::output::tell;
use crate::cli::{Location, Output, rollback};
use crate::config::Config;
use crate::fleet::{Fleet, LastReport, Loss, Publication, describe_losses, random_key};
use crate::live::now;
use crate::store::{Commit, EventKind, Lineage, Proposal, Receipt, Store, Undo};

/// For the nodes that are running to say that they answer from it.
const WAIT_FOR_NODES: Duration = Duration::from_secs(10);

#[derive(Debug, clap::Args)]
#[command(
    mut_arg("files", |files| files.required(false).required_unless_present_any(["rollback", "current"])),
    after_help = "\
It runs on a node, whose data directory is first brought up to date. It returns once every node that is
running answers from the change, or after ten seconds. Publishing the latest files again does nothing.

Examples:
  portway fleet publish --config portway.toml todays-ports.csv
  portway fleet publish --config portway.toml --full --layout ofcom S7.csv
  portway fleet publish --config portway.toml --rollback 41"
)]
pub struct Args {
    #[command(flatten)]
    common: CommonArgs,
    /// The files replace the whole table or list, as with build
    #[arg(long)]
    full: bool,
    /// Bring back this generation, or undo the latest change not yet undone
    #[arg(long, value_name = "GENERATION", conflicts_with_all = ["files", "full"])]
    rollback: Option<Option<u64>>,
    /// Give every node this node's table and lists as they stand, to start a fleet or to mend one
    #[arg(long, conflicts_with_all = ["files", "full", "dry_run", "rollback", "list"])]
    current: bool,
    /// Replace the table even if a node has a later one, or one of over twice the size
    #[arg(long)]
    force: bool,
    /// An idempotency key: a change that has it already is not made again
    #[arg(long, value_parser = parse_key)]
    key: Option<String>,
}

fn parse_key(text: &str) -> Result<String, String> {
    Receipt::check_key(text).map(|()| text.to_owned())
}

pub fn run(args: &Args, location: &Location, output: &mut Output) -> anyhow::Result<()> {
    let (config, store) = location.open()?;
    let fleet = fleet_of(&config, store.clone())?;
    if let Some(generation) = args.rollback.filter(|_| args.common.dry_run) {
        return rollback::run(
            &rollback::Args { generation, list: args.common.list.clone(), dry_run: true },
            location,
            output,
        );
    } else if args.common.dry_run {
        let kind = if args.full { EventKind::Build } else { EventKind::Apply };
        return change::run(kind, &args.common, args.force, location, output);
    }
    let (commit, losses) = publish(args, &config, &store, &fleet)?;
    let event = &commit.event;
    event.notes.iter().for_each(tell);
    let mut summary = json!(event);
    refresh_or_warn(&store, &mut summary);
    let (live, behind) = wait_for_nodes(&fleet, event.generation, &store)
        .inspect_err(|error| warn(format!("it is not known which nodes have it: {error:#}"), &mut summary))
        .unwrap_or_default();
    if !behind.is_empty() {
        warn(format!("it is not live yet on {}; each takes it when it can", behind.join(", ")), &mut summary);
    }
    (summary["replayed"], summary["live_on"], summary["behind"]) =
        (commit.is_replay.into(), json!(live), json!(behind));
    let effect = if losses.is_empty() {
        event.counts.to_string()
    } else {
        summary["loses"] = json!(losses);
        format!("it undoes {}", describe_losses(&losses))
    };
    output.result(
        &summary,
        format_args!(
            "generation {} {}, and live on {} of {} node(s): {}; {}",
            event.generation,
            if commit.is_replay { "was published already" } else { "is published" },
            live.len(),
            live.len() + behind.len(),
            effect,
            event.size()
        ),
    )?;
    // With no router running, nothing else would.
    if live.is_empty() && event.kind == EventKind::Build {
        output.flush()?;
        fleet.trim().unwrap_or_else(|error| tell(format_args!("warning: cannot trim the log: {error:#}")));
    }
    Ok(())
}

fn publish(
    args: &Args,
    config: &Config,
    store: &Store,
    fleet: &Fleet,
) -> anyhow::Result<(Commit, Vec<Loss>)> {
    let (format, following) = (args.common.format(config)?, following(config, store));
    // A delta is read again if another change comes first.
    let is_piped = !args.full && args.common.files.iter().any(|file| file == Path::new("-"));
    let piped = is_piped.then(|| {
        let mut copy = store.scratch_file()?;
        std::io::copy(&mut std::io::stdin(), &mut copy).context("standard input").map(|_| copy)
    });
    let piped = piped.transpose()?;
    let read = || read_files(&args.common, &format, store, piped.as_ref()).map(|(changes, _)| changes);
    let mut changes = (!args.common.files.is_empty()).then(read).transpose()?;

    let hashes: Vec<&str> =
        changes.iter().flat_map(|changes| changes.sources()).map(|file| &*file.sha256).collect();
    let request = json!([
        args.full,
        args.current,
        args.rollback.is_some(),
        args.rollback,
        hashes,
        args.common.describe_format()
    ]);
    let (key, list) = (args.key.clone().map_or_else(random_key, Ok)?, args.common.list.name());
    let receipt = Receipt::new(key, request.to_string().as_bytes()).for_list(list);
    let hashes_read: Vec<String> = hashes.into_iter().map(str::to_owned).collect();
    let mut propose = || -> anyhow::Result<Proposal> {
        if let Some(generation) = args.rollback {
            return Ok(store.propose_rollback(Undo { generation, list: list.cloned() }, now())?);
        } else if args.current {
            return Ok(store.propose_current(now())?);
        }
        let changes = changes.take().map_or_else(read, Ok)?;
        let is_unchanged = changes.sources().iter().map(|file| &file.sha256).eq(&hashes_read);
        anyhow::ensure!(
            is_unchanged,
            "another change came first, and the files do not read the same again; repeat it"
        );
        Ok(if args.full {
            store.propose_table(changes, args.force)
        } else {
            store.propose_delta(changes, following.checked_base)
        }?)
    };
    fleet.publish(Publication {
        receipt,
        // --current and a plain --rollback are never repeats: each does something new.
        may_repeat_the_latest: args.key.is_none() && !args.current && args.rollback != Some(None),
        force: args.force,
        is_own_table: args.current,
        following,
        propose: &mut propose,
    })
}

/// The names of those that answer from `generation`, and of the rest.
fn wait_for_nodes(
    fleet: &Fleet,
    generation: u64,
    store: &Store,
) -> anyhow::Result<(Vec<String>, Vec<String>)> {
    let run = store.newest_manifest()?.and_then(|own| own.lineage.latest_run());
    // A node that keeps a table of its own may well have a higher number.
    let has_it = |LastReport { report, .. }: &LastReport| {
        let lineage = report.holds.as_ref().and_then(|holding| holding.lineage.as_ref());
        report.position.is_some()
            && report.generation >= Some(generation)
            && lineage.and_then(Lineage::latest_run).is_none_or(|theirs| Some(theirs) == run)
    };
    let started = Instant::now();
    loop {
        let (live, behind): (Vec<_>, Vec<_>) = fleet.nodes()?.into_iter().partition(has_it);
        if behind.iter().all(LastReport::is_silent) || started.elapsed() > WAIT_FOR_NODES {
            let [live, behind] =
                [live, behind].map(|nodes| nodes.into_iter().map(|node| node.report.node).collect());
            return Ok((live, behind));
        }
        std::thread::sleep(Duration::from_millis(5) + started.elapsed() / 20);
    }
}
