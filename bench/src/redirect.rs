//! Dips per CPU second over UDP: beside Kamailio and the floors, by stage, and against the size of the table.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use portway::io::Backend;

use crate::contenders::{self, KamailioData, Setup, bench_file};
use crate::engine::{self, Stage};
use crate::measure::{Round, SATURATE, Scale, Unparsed, heading, interleave, median, median_ratio};
use crate::messages::Traffic;
use crate::rig::{Rig, succeed};
use crate::server::Server;
use crate::table::Generated;

pub fn run(rig: &Rig, scale: Scale) -> anyhow::Result<()> {
    let mut table = Generated { ported: scale.numbers };
    let data = contenders::data_directory(rig, table)?;
    let mut servers = vec![KamailioData::new(rig, table)?.start(rig, "kamailio/redirect.cfg", &[])?];
    // Each is followed by its floor.
    for setup in contenders::able_to_run(rig, [Setup::URING, Setup::SOCKET, Setup::XDP, Setup::XDP_POLLING]) {
        servers.extend([contenders::portway_with(rig, setup, &data)?, contenders::floor(rig, setup, false)?]);
    }
    servers.push(contenders::floor(rig, Setup::URING, true)?);
    let is_floor = |index: usize| servers[index].name.starts_with("floor");

    for traffic in Traffic::BOTH {
        let results = interleave(servers.len(), scale.rounds, |index| match is_floor(index) {
            false => Round::of(traffic, rig, &servers[index], SATURATE, &mut table, 0.5),
            true => Round::of(traffic, rig, &servers[index], SATURATE, &mut Unparsed(table), 0.5),
        })?;
        heading(
            &format!(
                "Redirect over {}, {traffic}, {} ported numbers; no answer wrong or lost",
                rig.describe(),
                table.ported
            ),
            &["server", "dips per CPU second", "times Kamailio", "of its floor", "dips a second"],
        );
        for (index, (server, rounds)) in servers.iter().zip(&results).enumerate() {
            let row = |name: &str, figure: fn(&Round) -> f64| {
                let of_floor = (index > 0 && !is_floor(index))
                    .then(|| format!("{:.0}%", 100.0 * median_ratio(rounds, &results[index + 1], figure)));
                println!(
                    "| {name} | {:.0} | {:.2} | {} | {:.0} |",
                    median(rounds.iter().map(figure)),
                    median_ratio(rounds, &results[0], figure),
                    of_floor.unwrap_or_default(),
                    median(rounds.iter().map(Round::per_second)),
                );
            };
            row(&server.name, Round::per_cpu_second);
            if server.idle_polling.is_some() {
                row("the same, by busy time", Round::per_busy_second);
            }
        }
    }
    if rig.has_namespaces() {
        let rounds =
            interleave(2, scale.rounds, |index| Round::run(rig, &servers[index], SATURATE, &mut table, 0.5))?;
        println!(
            "\nFrom a socket, joined datagrams cross the veth pair whole, as on no wire. Uniform traffic then gives {} {:.2} times Kamailio.",
            servers[1].name,
            median_ratio(&rounds[1], &rounds[0], Round::per_cpu_second)
        );
    }
    println!(
        "\nSIPp, as fast as it goes against Portway: {:.0} checked dips a second.",
        sipp_rate(rig, &servers[1], table)?
    );
    Ok(())
}

/// The kernel's share is sampled by its clock tick. The engine's stages are timed in-process, and the rest is what is left.
pub fn stages(rig: &Rig, scale: Scale) -> anyhow::Result<()> {
    let mut table = Generated { ported: scale.numbers };
    let data = contenders::data_directory(rig, table)?;
    let bench = engine::Bench::new(&data, table, Traffic::Mixed)?;
    heading(
        "Share of a mixed dip's CPU time",
        &["server", "a dip", "kernel", "parse", "decide", "write", "the rest"],
    );
    for setup in contenders::able_to_run(rig, [Setup::URING, Setup::XDP]) {
        let server = contenders::portway_with(rig, setup, &data)?;
        let before = server.user_and_kernel_ticks();
        let rounds = interleave(1, scale.rounds, |_| {
            let whole =
                1e9 / Round::of(Traffic::Mixed, rig, &server, SATURATE, &mut table, 1.0)?.per_cpu_second();
            let [parsed, decided, answered] =
                [Stage::Parse, Stage::Decide, Stage::Answer].map(|stage| bench.time(stage));
            let (parsed, decided) = (parsed?, decided?);
            Ok([whole, parsed / whole, (decided - parsed) / whole, (answered? - decided) / whole])
        })?;
        let [whole, parse, decide, write] =
            [0, 1, 2, 3].map(|figure| median(rounds[0].iter().map(|round| round[figure])));
        let [user, kernel] = [0, 1].map(|side| (server.user_and_kernel_ticks()[side] - before[side]) as f64);
        let kernel = kernel / (user + kernel);
        let shares = [kernel, parse, decide, write, 1.0 - kernel - parse - decide - write]
            .map(|share| format!("{:.0}%", 100.0 * share));
        println!("| {} | {whole:.0} ns | {} |", server.name, shares.join(" | "));
    }
    Ok(())
}

/// A hundred times as many numbers, dialled at random.
pub fn scale(rig: &Rig, scale: Scale) -> anyhow::Result<()> {
    let tables = [1, 100].map(|times| Generated { ported: times * scale.numbers });
    let data = [contenders::data_directory(rig, tables[0])?, contenders::data_directory(rig, tables[1])?];
    compare_sizes(rig, scale, tables, &data)
}

pub fn compare_sizes(
    rig: &Rig,
    scale: Scale,
    mut tables: [Generated; 2],
    data: &[PathBuf; 2],
) -> anyhow::Result<()> {
    heading(
        &format!("Dips per CPU second with {} numbers against {}", tables[1].ported, tables[0].ported),
        &["server", "mixed", "uniform"],
    );
    for setup in contenders::able_to_run(rig, [Setup::URING, Setup::XDP]) {
        let servers = [
            contenders::portway_with(rig, setup, &data[0])?,
            contenders::portway_with(rig, setup, &data[1])?,
        ];
        let [mixed, uniform] = Traffic::BOTH.map(|traffic| {
            let rounds = interleave(2, 2 * scale.rounds, |index| {
                Round::of(traffic, rig, &servers[index], SATURATE, &mut tables[index], 0.3)
            })?;
            anyhow::Ok(100.0 * median_ratio(&rounds[1], &rounds[0], Round::per_cpu_second))
        });
        println!("| {} | {:.0}% | {:.0}% |", servers[0].name, mixed?, uniform?);
    }
    Ok(())
}

/// Other builds beside this one, which shows whether a change has paid.
pub fn against(rig: &Rig, scale: Scale, io: Backend, others: &[PathBuf]) -> anyhow::Result<()> {
    let mut table = Generated { ported: scale.numbers };
    let data = contenders::data_directory(rig, table)?;
    let programs: Vec<&Path> =
        [Path::new(contenders::PORTWAY)].into_iter().chain(others.iter().map(PathBuf::as_path)).collect();
    let setup = Setup { name: "", io, ..Setup::URING };
    let start = |program: &&Path| contenders::portway_from(program, &["udp"], rig, setup, &data, "");
    let servers = programs.iter().map(start).collect::<Result<Vec<_>, _>>()?;
    for traffic in Traffic::BOTH {
        let rounds = interleave(servers.len(), scale.rounds, |index| {
            Round::of(traffic, rig, &servers[index], SATURATE, &mut table, 0.3)
        })?;
        let own = median(rounds[0].iter().map(Round::per_cpu_second));
        println!("{traffic}: this build makes {own:.0} dips per CPU second.");
        for (other, theirs) in others.iter().zip(&rounds[1..]) {
            println!(
                "  {:.2} times those of {}",
                median_ratio(&rounds[0], theirs, Round::per_cpu_second),
                other.display()
            );
        }
    }
    Ok(())
}

fn sipp_rate(rig: &Rig, server: &Server, table: Generated) -> anyhow::Result<f64> {
    const CALLS: u64 = 100_000;
    let injection = rig.path("numbers.csv");
    table.write_sipp_injection(CALLS, File::create(&injection)?)?;
    let mut sipp = Command::new("sipp");
    sipp.arg("-sf")
        .arg(bench_file("sipp/dip.xml"))
        .arg("-inf")
        .arg(injection)
        .args(["-i", &server.link.load_ips[0].to_string()]);
    sipp.args([
        "-m",
        &CALLS.to_string(),
        "-r",
        "1000000",
        "-l",
        "256",
        "-buff_size",
        "4194304",
        "-nostdin",
        "-timeout",
        "60",
    ]);
    let started = Instant::now();
    succeed(sipp.arg(server.address.to_string()))?;
    Ok(CALLS as f64 / started.elapsed().as_secs_f64())
}
