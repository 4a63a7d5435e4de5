//! `portway status`.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use anyhow::ensure;

use super::{Location, Output};
use crate::control::{Command, Routers, Status};

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Counts and latencies are since the router started.

Examples:
  portway status --data ./data
  portway status --data ./data --watch")]
pub struct Args {
    /// Show it again every second, with the rate of answers
    #[arg(long)]
    watch: bool,
}

pub fn run(args: &Args, location: &Location, output: &mut Output) -> anyhow::Result<()> {
    let (_, store) = location.open()?;
    let mut previous: Option<(Instant, u64)> = None;
    loop {
        let routers: Vec<Status> = Routers::of(store.root()).ask(Command::Status)?;
        ensure!(!routers.is_empty(), "no router is running on {}", store.root().display());
        if args.watch && !output.json && std::io::stdout().is_terminal() {
            output.line("\x1b[2J\x1b[H")?;
        }
        for status in &routers {
            output.result(status, describe(status))?;
        }
        let answers = routers.iter().map(|status| status.latency_us.count).sum();
        if let Some((then, before)) = previous.replace((Instant::now(), answers)).filter(|_| !output.json) {
            let rate = answers.saturating_sub(before) as f64 / then.elapsed().as_secs_f64();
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
    lines.extend(status.interfaces.iter().map(|interface| format!("AF_XDP on {interface}")));
    lines.extend(status.alarms.values().map(|message| format!("ALARM: {message}")));
    let out_of_service = status.next_hops.iter().filter(|hop| !hop.in_service);
    lines.extend(out_of_service.map(|hop| format!("out of service: {} at {}", hop.peer, hop.address)));
    let resting = status.dip_sources.iter().filter(|source| !source.in_service);
    lines.extend(resting.map(|source| format!("out of service: dip source {}", source.source)));
    lines.extend(status.summary());
    if latency.count > 0 {
        lines.push(format!(
            "latency: p50 {} us, p99 {} us, p99.9 {} us, max {} us",
            latency.p50, latency.p99, latency.p999, latency.max
        ));
    }
    lines.join("\n")
}
