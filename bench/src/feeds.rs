//! A full feed's daily file, from being dropped in to being answered from, beside a build of the same file.

use std::fs::{self, File};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};

use crate::contenders::{self, PORTWAY, Setup, portway_on};
use crate::measure::{Scale, heading, interleave, median, median_ratio};
use crate::rig::{Rig, pin, succeed};
use crate::server::Server;
use crate::table::{Generated, mix, write_csv};

const FEED: &str = "[[feed]]\nname = 'ports'\nkind = 'full'\n";
const OTHER_RN: u64 = 447_980_000;

struct Update {
    seconds: f64,
    /// The most that the router had allocated, and the most that it held with its mapped tables.
    own_bytes: f64,
    peak_bytes: f64,
}

/// The next day's rows. Of every 1,000, eight have another RN, one is gone, and one has a new neighbour.
fn next_day(table: Generated) -> impl Iterator<Item = (u64, u64)> {
    let change = |(number, rn): (u64, u64)| match mix(number) % 1000 {
        0..8 => [Some((number, OTHER_RN)), None],
        8 => [None, None],
        9 => [Some((number, rn)), Some((number ^ 1, rn))],
        _ => [Some((number, rn)), None],
    };
    table.rows().flat_map(change).flatten()
}

/// It is live once it is moved to `done/`.
fn deliver(server: &Server, file: &Path, data: &Path, name: &str) -> anyhow::Result<Update> {
    let (waiting, done) = (data.join("incoming/ports").join(name), data.join("done/ports").join(name));
    let started = Instant::now();
    fs::hard_link(file, waiting)?;
    let mut own_bytes = 0.0;
    while !done.exists() {
        own_bytes = memory(server, "RssAnon:")?.max(own_bytes);
        ensure!(started.elapsed() < Duration::from_secs(600), "the feed did not take {name}");
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(Update { seconds: started.elapsed().as_secs_f64(), own_bytes, peak_bytes: memory(server, "VmHWM:")? })
}

/// On both cores, as the build is.
fn router_on(rig: &Rig, data: &Path) -> anyhow::Result<Server> {
    let server = contenders::portway_from(Path::new(PORTWAY), &["udp"], rig, Setup::URING, data, FEED)?;
    let cores = format!("{},{}", rig.load_core, rig.server_core);
    succeed(std::process::Command::new("taskset").args(["-apc", &cores, &server.id().to_string()]))?;
    Ok(server)
}

fn memory(server: &Server, figure: &str) -> anyhow::Result<f64> {
    let status = fs::read_to_string(format!("/proc/{}/status", server.id()))?;
    let kilobytes = status
        .lines()
        .find_map(|line| line.strip_prefix(figure)?.split_whitespace().next()?.parse::<f64>().ok());
    Ok(1024.0 * kilobytes.with_context(|| format!("no {figure}"))?)
}

pub fn run(rig: &Rig, scale: Scale) -> anyhow::Result<()> {
    heading(
        "A full feed's file with 1% of its rows changed, with two cores",
        &["rows", "build", "feed, until live", "ratio", "peak memory", "with the mapped tables"],
    );
    for times in [10, 100] {
        let (table, data) = (Generated { ported: times * scale.numbers }, rig.path(&format!("fed-{times}")));
        let (today, built) = (rig.path("today.csv"), rig.path("fed-by-build"));
        write_csv(next_day(table), File::create(&today)?)?;
        succeed(portway_on(&data, "build").arg("/dev/stdin").stdin(header_only(rig)?))?;
        let first = router_on(rig, &data)?;
        deliver(&first, &contenders::csv(rig, table)?, &data, "0.csv")?;
        drop(first);

        let mut day = 0;
        let rounds = interleave(2, scale.rounds.min(if times == 10 { 5 } else { 2 }), |index| {
            if index == 0 {
                let _ = fs::remove_dir_all(&built);
                pin(&[rig.load_core, rig.server_core])?;
                let started = Instant::now();
                succeed(portway_on(&built, "build").arg(&today))?;
                pin(&[rig.load_core])?;
                return Ok(Update {
                    seconds: started.elapsed().as_secs_f64(),
                    own_bytes: 0.0,
                    peak_bytes: 0.0,
                });
            }
            day += 1;
            succeed(portway_on(&data, "rollback").arg("2"))?;
            let server = router_on(rig, &data)?;
            deliver(&server, &today, &data, &format!("{day}.csv"))
        })?;
        let digest = |data: &Path| {
            let mut dump = portway_on(data, "dump").stdout(std::process::Stdio::piped()).spawn()?;
            let sum =
                succeed(std::process::Command::new("cksum").stdin(dump.stdout.take().context("no output")?))?;
            ensure!(dump.wait()?.success(), "the dump failed");
            Ok(sum)
        };
        ensure!(times > 10 || digest(&data)? == digest(&built)?, "the feed's table is not the build's");
        let seconds = |index: usize| median(rounds[index].iter().map(|round| round.seconds));
        println!(
            "| {} | {:.2} s | {:.2} s | {:.2} | {:.0} MB | {:.0} MB |",
            table.ported,
            seconds(0),
            seconds(1),
            median_ratio(&rounds[1], &rounds[0], |round| round.seconds),
            median(rounds[1].iter().map(|round| round.own_bytes)) / 1e6,
            median(rounds[1].iter().map(|round| round.peak_bytes)) / 1e6
        );
        fs::remove_dir_all(&data)?;
    }
    Ok(())
}

/// An empty table, so that the router answers before the feed's first file.
fn header_only(rig: &Rig) -> anyhow::Result<File> {
    fs::write(rig.path("header.csv"), "number\n")?;
    Ok(File::open(rig.path("header.csv"))?)
}
