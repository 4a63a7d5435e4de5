//! The cost of making a table and of starting on it.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, ensure};

use crate::contenders::{self, KamailioData, Setup, portway_on};
use crate::measure::{Round, SATURATE, Scale, heading, interleave, median, median_ratio};
use crate::rig::{Rig, succeed};
use crate::table::Generated;

const BUILD_COLUMNS: [&str; 6] = ["builder", "numbers", "time", "CPU time", "peak memory", "bytes a number"];

struct Build {
    seconds: f64,
    cpu_seconds: f64,
    peak_bytes: f64,
    file_bytes: f64,
}

/// Runs a command that leaves its result in `directory`, made afresh.
fn timed_build(rig: &Rig, command: &Command, directory: &Path, input: Stdio) -> anyhow::Result<Build> {
    let _ = fs::remove_dir_all(directory);
    fs::create_dir(directory)?;
    let mut timed = Command::new("taskset");
    timed
        .args(["-c", &format!("{},{}", rig.load_core, rig.server_core), "/usr/bin/time", "-f", "%M %U %S"])
        .arg(command.get_program())
        .args(command.get_args())
        .stdin(input)
        .stdout(Stdio::null());
    let started = Instant::now();
    let output = timed.output().context("cannot run /usr/bin/time")?;
    let (seconds, report) = (started.elapsed().as_secs_f64(), String::from_utf8_lossy(&output.stderr));
    ensure!(output.status.success(), "{command:?} failed: {report}");
    // The build's own notes come before it.
    let report = report.lines().last().unwrap_or_default();
    let size = succeed(Command::new("du").args(["-s", "--bytes"]).arg(directory))?;
    let first_number = |text: &str| {
        text.split_whitespace().next().and_then(|word| word.parse::<f64>().ok()).context("no figure")
    };
    Ok(Build {
        seconds,
        cpu_seconds: report.split_whitespace().skip(1).filter_map(|time| time.parse::<f64>().ok()).sum(),
        peak_bytes: 1024.0 * first_number(report)?,
        file_bytes: first_number(&size)?,
    })
}

fn portway_build(rig: &Rig, table: Generated) -> anyhow::Result<Build> {
    let data = rig.path(&format!("built-{}", table.ported));
    timed_build(rig, portway_on(&data, "build").arg(contenders::csv(rig, table)?), &data, Stdio::null())
}

fn print_build(name: &str, table: Generated, builds: &[Build]) {
    let of = |figure: fn(&Build) -> f64| median(builds.iter().map(figure));
    let (seconds, peak, size) =
        (of(|build| build.seconds), of(|build| build.peak_bytes), of(|build| build.file_bytes));
    println!(
        "| {name} | {} | {seconds:.2} s | {:.2} s | {:.0} MB | {:.2} |",
        table.ported,
        of(|build| build.cpu_seconds),
        peak / 1e6,
        size / table.ported as f64
    );
}

pub fn build(rig: &Rig, scale: Scale) -> anyhow::Result<()> {
    let (table, mut large) =
        (Generated { ported: 10 * scale.numbers }, Generated { ported: 100 * scale.numbers });
    let mut rows = BufWriter::new(File::create(rig.path("rows.txt"))?);
    table.rows().try_for_each(|(number, rn)| writeln!(rows, "{number} +{rn}"))?;
    rows.flush()?;
    let mut tinycdb = Command::new("cdb");
    tinycdb.args(["-c", "-m"]).arg(rig.path("cdb/table.cdb")).arg(rig.path("rows.txt"));

    let builds = interleave(3, scale.rounds.min(5), |index| match index {
        0 => portway_build(rig, table),
        1 => timed_build(rig, &tinycdb, &rig.path("cdb"), Stdio::null()),
        _ => portway_build(rig, large),
    })?;
    heading("Building from unsorted text, with two cores", &BUILD_COLUMNS);
    print_build("Portway", table, &builds[0]);
    print_build("tinycdb", table, &builds[1]);
    print_build("Portway", large, &builds[2]);
    let ratio =
        |ours: usize, theirs: usize| median_ratio(&builds[ours], &builds[theirs], |build| build.seconds);
    println!(
        "\nPortway takes {:.2} of tinycdb's time, and {:.1} times as long for ten times the rows.",
        ratio(0, 1),
        ratio(2, 0)
    );

    let server = contenders::portway_with(rig, Setup::URING, &rig.path(&format!("built-{}", large.ported)))?;
    println!(
        "{} dips on the largest table were all right.",
        Round::run(rig, &server, SATURATE, &mut large, 1.0)?.report.right
    );
    Ok(())
}

pub fn start(rig: &Rig, scale: Scale) -> anyhow::Result<()> {
    heading(
        "From start to first answer, with the files in the page cache",
        &["numbers", "Portway", "Kamailio", "Portway's memory", "Kamailio's"],
    );
    for table in [1, 10].map(|times| Generated { ported: times * scale.numbers }) {
        let (data, kamailio) = (contenders::data_directory(rig, table)?, KamailioData::new(rig, table)?);
        let starts = interleave(2, scale.rounds.min(3), |index| {
            let server = match index {
                0 => contenders::portway_with(rig, Setup::URING, &data)?,
                _ => kamailio.start(rig, "kamailio/redirect.cfg", &[])?,
            };
            Ok((server.start_time.as_secs_f64() * 1000.0, server.memory_bytes() as f64 / 1e6))
        })?;
        let [ours, theirs] = [0, 1].map(|index| median(starts[index].iter().map(|start| start.0)));
        let [our_memory, their_memory] =
            [0, 1].map(|index| median(starts[index].iter().map(|start| start.1)));
        println!(
            "| {} | {ours:.0} ms | {theirs:.0} ms | {our_memory:.0} MB | {their_memory:.0} MB |",
            table.ported
        );
    }
    Ok(())
}

/// A thousand times as many numbers, which are streamed, since their text would be too large to keep.
pub fn largest(rig: &Rig, scale: Scale) -> anyhow::Result<()> {
    let tables = [1, 1000].map(|times| Generated { ported: times * scale.numbers });
    let data = [contenders::data_directory(rig, tables[0])?, rig.path("largest")];
    let (reader, writer) = std::io::pipe()?;
    let writing = std::thread::spawn(move || tables[1].write_csv(writer));
    let build = timed_build(rig, portway_on(&data[1], "build").arg("-"), &data[1], reader.into())?;
    ensure!(writing.join().is_ok_and(|written| written.is_ok()), "the build did not read the whole table");
    heading("A build from a pipe", &BUILD_COLUMNS);
    print_build("Portway", tables[1], &[build]);
    crate::redirect::compare_sizes(rig, scale, tables, &data)
}
