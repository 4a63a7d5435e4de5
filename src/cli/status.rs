//! `portway status`.

use std::io::IsTerminal;
use std::time::Duration;

use anyhow::ensure;

use super::{Location, Output};
use crate::live::FeedStatus;
use crate::router::{Command, Routers};
use crate::watch::{Latency, Status, counted};

/// The busiest, so that `--watch` fits a screen.
const PEERS_SHOWN: usize = 12;

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Rates are over the last second. Counts are since the router started.

Examples:
  portway status --data ./data
  portway status --data ./data --watch")]
pub struct Args {
    /// Show it again every second
    #[arg(long)]
    watch: bool,
}

pub fn run(args: &Args, location: &Location, output: &mut Output) -> anyhow::Result<()> {
    let store = location.store_of_router()?;
    loop {
        let routers: Vec<Status> = Routers::of(store.root()).ask(Command::Status)?;
        ensure!(!routers.is_empty(), "no router is running on {}", store.root().display());
        if args.watch && !output.json && std::io::stdout().is_terminal() {
            output.line("\x1b[2J\x1b[H")?;
        }
        for status in &routers {
            output.result(status, describe(status))?;
        }
        if !output.json {
            let rate: f64 = routers.iter().map(|status| status.last_second.answers).sum();
            output.line(format_args!("rate: {rate:.0} answers a second"))?;
        }
        if !args.watch {
            return Ok(());
        }
        output.flush()?;
        std::thread::sleep(Duration::from_secs(1));
    }
}

fn describe(status: &Status) -> String {
    let Status { version, pid, started, listen, rows, latency_us: latency, .. } = status;
    let mut lines = vec![
        format!("router: portway {version}, process {pid}, since {started:.0}"),
        format!(
            "listening: {}, with {} {} worker(s)",
            listen.join(", "),
            status.workers.len(),
            status.io.name()
        ),
        match status.generation.zip(status.generation_time) {
            Some((generation, time)) => format!("generation: {generation}, made {time}, {rows} rows"),
            None => "generation: none, so calls get 503".to_owned(),
        },
    ];
    lines.push(format!("node: {}", status.node));
    lines
        .extend(status.generation_age_seconds.map(|seconds| format!("generation age: {}", span_of(seconds))));
    lines.extend(status.fleet.iter().map(|fleet| {
        let standing = fleet
            .error
            .as_ref()
            .map_or("level".to_owned(), |error| format!("behind for {:.0}s: {error}", fleet.lag_seconds));
        format!("fleet: node {} of {}, {standing}", fleet.node, fleet.name)
    }));
    lines.extend(status.lists.iter().map(|list| match list.generation {
        Some(generation) => {
            format!("list {}: {} rows, from generation {generation}", list.name.as_str(), list.rows)
        }
        None => format!("list {}: not loaded", list.name.as_str()),
    }));
    lines.extend(
        status
            .rules
            .iter()
            .map(|rule| format!("rule {} ({}): {} call(s)", rule.name, rule.action, rule.matches)),
    );
    lines.extend(status.feeds.iter().map(describe_feed));
    lines.extend(status.http.iter().map(|url| format!("status page: {url}/")));
    lines.extend(status.interfaces.iter().map(|interface| format!("AF_XDP on {interface}")));
    lines.extend(status.alarms.values().map(|message| format!("ALARM: {message}")));
    let out_of_service = status.next_hops.iter().filter(|hop| !hop.in_service || hop.fault.is_some());
    lines.extend(out_of_service.map(|hop| {
        let why = hop.fault.as_ref().map(|fault| format!(", since {fault}")).unwrap_or_default();
        format!("out of service: {} at {}{why}", hop.peer, hop.address)
    }));
    let resting = status.dip_sources.iter().filter(|source| !source.in_service);
    lines.extend(resting.map(|source| format!("out of service: dip source {}", source.source)));
    lines.extend(status.summary());
    lines.extend((!status.refusals.is_empty()).then(|| format!("refused: {}", counted(&status.refusals))));
    let strangers = status.unknown_sources.iter();
    lines.extend(
        strangers.map(|source| format!("unknown source: {}, last at {}", source.address, source.time)),
    );
    lines.extend(status.next_hops.iter().filter_map(|hop| {
        let percent = 100.0 * hop.answer_ratio?;
        Some(format!(
            "calls to {} at {}: {percent:.0}% answered; {}",
            hop.peer,
            hop.address,
            counted(&hop.calls)
        ))
    }));
    lines.extend(percentiles("latency", latency));
    lines.extend(describe_the_last_second(status));
    lines.join("\n")
}

fn describe_feed(feed: &FeedStatus) -> String {
    let latest =
        feed.file.as_ref().map(|file| format!("{file} was applied {} ago", span_of(feed.age_seconds)));
    let parts = [
        Some(feed.state.name()),
        latest.or(Some("no file yet".to_owned())),
        (feed.waiting > 0).then(|| format!("{} file(s) wait", feed.waiting)),
        feed.fetched_by.as_ref().map(|node| format!("node {node} fetches it")),
    ];
    format!("feed {}: {}", feed.name, parts.into_iter().flatten().collect::<Vec<_>>().join("; "))
}

fn describe_the_last_second(status: &Status) -> Vec<String> {
    let recent = &status.last_second;
    let mut lines = vec![format!(
        "last second: {:.0} served, {:.0} refused, {:.0} dropped",
        recent.served, recent.refused, recent.dropped
    )];
    let outcomes: Vec<String> =
        recent.outcomes.iter().map(|(name, rate)| format!("{name} {rate:.0}")).collect();
    lines.extend((!outcomes.is_empty()).then(|| format!("last second's outcomes: {}", outcomes.join(", "))));
    lines.extend(percentiles("last second's latency", &recent.latency_us));
    lines.extend(status.workers.iter().enumerate().map(|(index, worker)| {
        let place = worker.core.map_or("not pinned".to_owned(), |core| format!("core {core}"));
        format!("worker {index}: {place}, {:.0} packets a second", worker.packets_per_second)
    }));

    let mut peers: Vec<_> = status.peers.iter().collect();
    peers.sort_by(|a, b| {
        b.requests_per_second.total_cmp(&a.requests_per_second).then(b.served.cmp(&a.served))
    });
    lines.extend(peers.iter().take(PEERS_SHOWN).map(|peer| {
        let hops = || status.next_hops.iter().filter(|hop| hop.peer == peer.name);
        let addresses = match hops().count() {
            0 => String::new(),
            all => {
                format!(
                    "; {} of {all} address(es) in service",
                    hops().filter(|hop| hop.fault.is_none()).count()
                )
            }
        };
        format!(
            "peer {}: {:.0} a second; {} served, {} refused{addresses}",
            peer.name, peer.requests_per_second, peer.served, peer.refused
        )
    }));
    if peers.len() > PEERS_SHOWN {
        lines.push(format!("and {} quieter peer(s), which --json lists", peers.len() - PEERS_SHOWN));
    }
    lines
}

fn percentiles(title: &str, Latency { count, p50, p99, p999, max }: &Latency) -> Option<String> {
    (*count > 0).then(|| format!("{title}: p50 {p50} us, p99 {p99} us, p99.9 {p999} us, max {max} us"))
}

fn span_of(seconds: u64) -> String {
    match [seconds / 86_400, seconds / 3600 % 24, seconds / 60 % 60, seconds % 60] {
        [0, 0, 0, seconds] => format!("{seconds}s"),
        [0, 0, minutes, seconds] => format!("{minutes}m {seconds}s"),
        [0, hours, minutes, _] => format!("{hours}h {minutes}m"),
        [days, hours, ..] => format!("{days}d {hours}h"),
    }
}
