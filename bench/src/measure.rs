//! Interleaved rounds of checked load, and the medians that are reported from them.

use std::time::Duration;

use anyhow::ensure;

use crate::load::{self, Pace, Report, Script};
use crate::messages::Traffic;
use crate::rig::Rig;
use crate::server::{Server, unattributed_softirq};
use crate::table::Generated;
use crate::wire::Wire;

#[derive(Clone, Copy, Debug, clap::Args)]
pub struct Scale {
    /// Ported numbers in the basic table; some benchmarks also use 10 and 100 times as many
    #[arg(long, global = true, default_value_t = 1_000_000, value_parser = clap::value_parser!(u64).range(1..=10_000_000_000))]
    pub numbers: u64,
    /// Interleaved rounds to take the median of
    #[arg(long, global = true, default_value_t = 9, value_parser = clap::builder::RangedU64ValueParser::<usize>::new().range(1..=1000))]
    pub rounds: usize,
}

/// Enough open calls to keep a server busy, and few enough for Kamailio's receive buffer.
pub const SATURATE: Pace = Pace::Window(256);

/// For the floor, whose answers need only belong to an open call.
pub struct Unparsed(pub Generated);

impl Script for Unparsed {
    fn number(&mut self, call: u64) -> u64 {
        self.0.dialled(call)
    }

    fn is_right(&mut self, _: u64, _: u64, _: Option<Option<u64>>) -> bool {
        true
    }
}

#[derive(Debug)]
pub struct Round {
    pub report: Report,
    pub cpu_time: Duration,
    /// The part of that in which a server polled and found nothing.
    pub idle_time: Duration,
}

impl Round {
    /// Fails on any wrong answer. A lost one fails a closed loop too; an open loop can overflow
    /// a socket when the host stalls a core, and reports what it lost.
    pub fn run(
        rig: &Rig,
        server: &Server,
        pace: Pace,
        script: &mut impl Script,
        seconds: f64,
    ) -> anyhow::Result<Self> {
        // Sockets are ready at once, which matters to those who time a single answer.
        Self::over(Wire::udp(None, server.address)?, Traffic::Uniform, rig, server, pace, script, seconds)
    }

    pub fn of(
        traffic: Traffic,
        rig: &Rig,
        server: &Server,
        pace: Pace,
        script: &mut impl Script,
        seconds: f64,
    ) -> anyhow::Result<Self> {
        let sources = if traffic == Traffic::Uniform { 1 } else { server.link.load_ips.len() };
        Self::over(server.wire(sources)?, traffic, rig, server, pace, script, seconds)
    }

    pub fn over(
        wire: Wire,
        traffic: Traffic,
        rig: &Rig,
        server: &Server,
        pace: Pace,
        script: &mut impl Script,
        seconds: f64,
    ) -> anyhow::Result<Self> {
        let cpu_time = || server.cpu_time() + unattributed_softirq(rig.server_core);
        let idle_time = || server.idle_polling.as_ref().map_or(Ok(0), |ask| ask()).map(Duration::from_nanos);
        let (idle_before, before) = (idle_time()?, cpu_time());
        let report = load::run(traffic, wire, pace, script, |elapsed, _| elapsed.as_secs_f64() >= seconds)?;
        // A polling server counts its idle time as it goes to sleep.
        std::thread::sleep(Duration::from_millis(5));
        let Report { wrong, lost, dropped_here, first_wrong, .. } = &report;
        ensure!(
            *wrong == 0 && (*lost == 0 || matches!(pace, Pace::Rate(_))),
            "{}: {wrong} wrong and {lost} lost; the generator itself dropped {dropped_here} frames\n{}\n{}",
            server.name,
            server.describe_drops(),
            first_wrong.as_deref().unwrap_or("")
        );
        Ok(Self {
            cpu_time: cpu_time().saturating_sub(before),
            idle_time: idle_time()? - idle_before,
            report,
        })
    }

    pub fn per_cpu_second(&self) -> f64 {
        self.report.right as f64 / self.cpu_time.as_secs_f64()
    }

    pub fn per_busy_second(&self) -> f64 {
        self.report.right as f64 / self.cpu_time.saturating_sub(self.idle_time).as_secs_f64()
    }

    pub fn per_second(&self) -> f64 {
        self.report.right as f64 / self.report.elapsed.as_secs_f64()
    }

    pub fn latency_us(&self, quantile: f64) -> f64 {
        self.report.latency_ns.value_at_quantile(quantile) as f64 / 1000.0
    }
}

/// Runs `measure` for each contender in turn, `rounds` times after one round that is
/// thrown away, starting each round with the next contender. Returns each one's results.
pub fn interleave<T>(
    contenders: usize,
    rounds: usize,
    mut measure: impl FnMut(usize) -> anyhow::Result<T>,
) -> anyhow::Result<Vec<Vec<T>>> {
    let mut results: Vec<Vec<T>> = (0..contenders).map(|_| Vec::new()).collect();
    for round in 0..=rounds {
        for contender in (0..contenders).map(|turn| (turn + round) % contenders) {
            let result = measure(contender)?;
            results[contender].extend((round > 0).then_some(result));
        }
    }
    Ok(results)
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    (values[values.len() / 2] + values[(values.len() - 1) / 2]) / 2.0
}

/// The median of the ratios within each round, which cancels what drifts between rounds.
pub fn median_ratio<T>(ours: &[T], theirs: &[T], figure: impl Fn(&T) -> f64) -> f64 {
    median(ours.iter().zip(theirs).map(|(ours, theirs)| figure(ours) / figure(theirs)))
}

/// Starts a Markdown table.
pub fn heading(title: &str, columns: &[&str]) {
    println!("\n{title}\n\n| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}
