//! The cost of changing the table while calls flow.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::ensure;
use portway::store::{MAX_OVERLAY_PATTERNS, MERGE_AT_PATTERNS, Store, Verification};

use crate::contenders::{self, KamailioData, Setup, portway_on};
use crate::load::{Pace, Script};
use crate::measure::{Round, SATURATE, Scale, heading, interleave, median, median_ratio};
use crate::rig::{Rig, pin, succeed, system_program};
use crate::server::Server;
use crate::table::{Generated, write_csv};

pub const DELTA_ROWS: u64 = 1000;
const FIRST_NEW_RN: u64 = 447_980_000;

/// Dials the numbers of a delta, and expects its RN.
pub struct Ported {
    pub table: Generated,
    pub serial: u64,
}

impl Ported {
    /// Numbers from all over the table, other ones for each serial number.
    fn rows(&self) -> impl Iterator<Item = (u64, u64)> {
        (0..DELTA_ROWS)
            .map(|row| (self.table.dialled(self.serial * DELTA_ROWS + row), FIRST_NEW_RN + self.serial))
    }

    pub fn write(&self, rig: &Rig) -> anyhow::Result<PathBuf> {
        write_csv(self.rows(), File::create(rig.path("delta.csv"))?)?;
        Ok(rig.path("delta.csv"))
    }
}

impl Script for Ported {
    fn number(&mut self, call: u64) -> u64 {
        self.table.dialled(self.serial * DELTA_ROWS + call % DELTA_ROWS)
    }

    fn is_right(&mut self, _: u64, _: u64, rn: Option<Option<u64>>) -> bool {
        rn == Some(Some(FIRST_NEW_RN + self.serial))
    }
}

/// Dials the whole table, and accepts the generated answer or the one that a delta gave.
struct Churning(Generated);

impl Script for Churning {
    fn number(&mut self, call: u64) -> u64 {
        self.0.dialled(call)
    }

    fn is_right(&mut self, _: u64, number: u64, rn: Option<Option<u64>>) -> bool {
        rn == Some(self.0.rn_of(number))
            || rn.flatten().is_some_and(|rn| (FIRST_NEW_RN..FIRST_NEW_RN + 2).contains(&rn))
    }
}

/// Dials the whole table, in which every `step`th number has been given the first new RN.
struct Overlaid {
    table: Generated,
    step: u64,
}

impl Overlaid {
    fn apply(rig: &Rig, data: &Path, table: Generated, entries: u64) -> anyhow::Result<Self> {
        let step = (4 * table.ported).div_ceil(entries - 1);
        let numbers = table.span().filter(|number| number % step == 0);
        write_csv(numbers.map(|number| (number, FIRST_NEW_RN)), File::create(rig.path("overlay.csv"))?)?;
        succeed(portway_on(data, "apply").arg(rig.path("overlay.csv")))?;
        Ok(Self { table, step })
    }
}

impl Script for Overlaid {
    fn number(&mut self, call: u64) -> u64 {
        self.table.dialled(call)
    }

    fn is_right(&mut self, _: u64, number: u64, rn: Option<Option<u64>>) -> bool {
        rn == Some(if number.is_multiple_of(self.step) {
            Some(FIRST_NEW_RN)
        } else {
            self.table.rn_of(number)
        })
    }
}

/// Milliseconds from starting a command to its end, after which the delta must be live.
fn time_to_live(
    rig: &Rig,
    server: &Server,
    command: &mut Command,
    delta: &mut Ported,
) -> anyhow::Result<f64> {
    let started = Instant::now();
    succeed(command)?;
    let elapsed = started.elapsed();
    Round::run(rig, server, SATURATE, delta, 0.02)?;
    Ok(elapsed.as_secs_f64() * 1000.0)
}

pub fn delta(rig: &Rig, scale: Scale) -> anyhow::Result<()> {
    let (table, large) = (Generated { ported: scale.numbers }, Generated { ported: 100 * scale.numbers });
    let mut routers = Vec::new();
    for (name, table, overlay) in [
        ("`apply`", table, 0),
        ("`apply`", large, 0),
        ("`apply`, overlay nearly due for a merge", table, MERGE_AT_PATTERNS * 3 / 4),
    ] {
        let data = contenders::data_directory(rig, table)?;
        if overlay > 0 {
            Overlaid::apply(rig, &data, table, overlay)?;
        }
        routers.push((contenders::portway_with(rig, Setup { name, ..Setup::URING }, &data)?, data, table));
    }
    let kamailio_data = KamailioData::new(rig, table)?;
    let kamailio = kamailio_data.start(rig, "kamailio/redirect.cfg", &[])?;
    // So that writing out the tables above is not charged to the first deltas.
    nix::unistd::sync();

    let mut serials = 0..;
    let times = interleave(routers.len() + 1, scale.rounds, |index| {
        let serial = serials.next().unwrap_or_default();
        if let Some((server, data, table)) = routers.get(index) {
            let mut delta = Ported { table: *table, serial };
            return time_to_live(rig, server, portway_on(data, "apply").arg(delta.write(rig)?), &mut delta);
        }
        let mut delta = Ported { table, serial };
        kamailio_data.set(delta.rows())?;
        let mut reload = Command::new(system_program("kamcmd"));
        time_to_live(
            rig,
            &kamailio,
            reload.args(["-s", &kamailio_data.rpc_socket(), "mtree.reload", "ported"]),
            &mut delta,
        )
    })?;
    heading(
        &format!("A delta of {DELTA_ROWS} rows, from command to live"),
        &["command", "numbers", "time", "against the first line"],
    );
    let names = routers
        .iter()
        .map(|(server, _, table)| (server.name.as_str(), *table))
        .chain([("Kamailio's `mtree.reload`", table)]);
    for ((name, table), own) in names.zip(&times) {
        println!(
            "| {name} | {} | {:.1} ms | {:.2} |",
            table.ported,
            median(own.clone()),
            median_ratio(own, &times[0], |time| *time)
        );
    }
    Ok(())
}

pub fn overlay(rig: &Rig, scale: Scale) -> anyhow::Result<()> {
    let mut table = Generated { ported: scale.numbers };
    let (plain, full) = (contenders::data_directory(rig, table)?, contenders::data_directory(rig, table)?);
    let mut overlaid = Overlaid::apply(rig, &full, table, MAX_OVERLAY_PATTERNS)?;
    // Holding the merge lock keeps the overlay full, as it is while a long merge runs.
    let store = Store::new(&full);
    let _merge_in_progress = store.prepare_merge(portway::live::now())?;
    let servers = [
        contenders::portway_with(rig, Setup::URING, &plain)?,
        contenders::portway_with(rig, Setup::URING, &full)?,
    ];
    let rounds = interleave(2, scale.rounds, |index| match index {
        0 => Round::run(rig, &servers[0], SATURATE, &mut table, 1.0),
        _ => Round::run(rig, &servers[1], SATURATE, &mut overlaid, 1.0),
    })?;
    let entries = store.current(Verification::Checksums)?.table.overlay_patterns();
    ensure!(entries > MERGE_AT_PATTERNS, "the overlay was merged during the run");
    let share = 100.0 * median_ratio(&rounds[1], &rounds[0], Round::per_cpu_second);
    println!("\nWith a full overlay ({entries} entries): {share:.0}% of the dips per CPU second with none.");

    swaps(rig, scale, &servers[0], &plain, median(rounds[0].iter().map(Round::per_second)) / 2.0)
}

/// The two cores are the server's and the load's, so `apply` has to share one; it runs at idle priority.
fn swaps(rig: &Rig, scale: Scale, server: &Server, data: &Path, rate: f64) -> anyhow::Result<()> {
    const SWAP_EVERY: Duration = Duration::from_millis(100);
    let table = Generated { ported: scale.numbers };
    let deltas = [0, 1].map(|serial| rig.path(&format!("swap-{serial}.csv")));
    for (serial, path) in deltas.iter().enumerate() {
        let rows = Ported { table, serial: 0 };
        write_csv(rows.rows().map(|(number, rn)| (number, rn + serial as u64)), File::create(path)?)?;
    }
    let server_core = rig.server_core;
    let swap_until = |is_over: &AtomicBool| {
        pin(&[server_core])?;
        portway::io::lower_priority();
        let mut count = 0;
        while !is_over.load(Ordering::Relaxed) {
            let started = Instant::now();
            succeed(portway_on(data, "apply").arg(&deltas[count % 2]))?;
            count += 1;
            std::thread::sleep(SWAP_EVERY.saturating_sub(started.elapsed()));
        }
        anyhow::Ok(count)
    };
    let rounds = interleave(2, scale.rounds, |index| {
        let is_over = AtomicBool::new(index == 0);
        std::thread::scope(|scope| {
            let swapper = scope.spawn(|| swap_until(&is_over));
            let round = Round::run(rig, server, Pace::Rate(rate), &mut Churning(table), 2.0);
            is_over.store(true, Ordering::Relaxed);
            Ok((round?, swapper.join().map_err(|_| anyhow::anyhow!("the swapper panicked"))??))
        })
    })?;
    heading(
        &format!("Open loop at {rate:.0} dips a second, half of Portway's capacity"),
        &["swaps a second", "p50", "p99", "p99.9", "lost"],
    );
    for own in &rounds {
        let [p50, p99, p999] =
            [0.5, 0.99, 0.999].map(|quantile| median(own.iter().map(|round| round.0.latency_us(quantile))));
        println!(
            "| {:.0} | {p50:.0} us | {p99:.0} us | {p999:.0} us | {} |",
            median(own.iter().map(|round| round.1 as f64 / 2.0)),
            own.iter().map(|round| round.0.report.lost).sum::<u64>()
        );
    }
    println!(
        "\nDuring swaps, p99 is {:.2} times that without.",
        median_ratio(&rounds[1], &rounds[0], |round| round.0.latency_us(0.99))
    );
    Ok(())
}
