//! ENUM beside Knot DNS, with one NAPTR record for each ported number, under dnsperf.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::net::{SocketAddr, UdpSocket};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use hickory_proto::op::{Message, Query};
use hickory_proto::rr::{Name, RData, RecordType};

use crate::contenders::{self, Setup, system_program};
use crate::measure::{Scale, heading, interleave, median, median_ratio};
use crate::rig::{Rig, succeed};
use crate::server::{Server, unattributed_softirq};
use crate::table::Generated;

/// dnsperf checks only that each answer is NOERROR, so this many are read whole before and after it.
const CHECKED: usize = 2000;

fn name_of(number: u64) -> String {
    number.to_string().chars().rev().flat_map(|digit| [digit, '.']).collect::<String>() + "e164.arpa."
}

fn expression(number: u64, rn: u64) -> String {
    format!("!^.*$!tel:+{number};npdi;rn=+{rn}!")
}

pub fn query(number: u64) -> anyhow::Result<Vec<u8>> {
    Ok(Message::query()
        .add_query(Query::query(Name::from_ascii(name_of(number))?, RecordType::NAPTR))
        .to_vec()?)
}

pub fn run(rig: &Rig, scale: Scale) -> anyhow::Result<()> {
    let table = Generated { ported: scale.numbers };
    let data = contenders::data_directory(rig, table)?;
    let mut servers = vec![knot(rig, table)?];
    for setup in contenders::able_to_run(rig, [Setup::URING, Setup::SOCKET, Setup::XDP]) {
        let port = rig.next_port();
        let settings = format!("[enum]\nlisten = [\"{{server_ip}}:{port}\"]");
        let mut server =
            contenders::portway_from(Path::new(contenders::PORTWAY), &["udp"], rig, setup, &data, &settings)?;
        server.address.set_port(port);
        servers.push(server);
    }
    // Each round has numbers of its own, so that none finds them in a cache.
    let mut rows = std::iter::repeat_with(|| table.rows()).flatten();
    servers.iter().try_for_each(|server| check(server.address, table.rows().take(CHECKED)))?;
    let rounds = interleave(servers.len(), scale.rounds, |index| {
        let questions = rig.path("questions");
        fs::write(
            &questions,
            rows.by_ref().take(200_000).map(|(number, _)| name_of(number) + " NAPTR\n").collect::<String>(),
        )?;
        dnsperf(rig, &servers[index], &questions)
    })?;
    servers.iter().try_for_each(|server| check(server.address, table.rows().take(CHECKED)))?;

    heading(
        &format!("ENUM over {}, {} NAPTR records; no answer wrong or lost", rig.describe(), table.ported),
        &["server", "queries per CPU second", "times Knot", "queries a second", "memory"],
    );
    for (server, own) in servers.iter().zip(&rounds) {
        let [per_cpu_second, per_second] = [0, 1].map(|figure| median(own.iter().map(|round| round[figure])));
        let (ratio, megabytes) =
            (median_ratio(own, &rounds[0], |round| round[0]), server.memory_bytes() as f64 / 1e6);
        println!(
            "| {} | {per_cpu_second:.0} | {ratio:.2} | {per_second:.0} | {megabytes:.0} MB |",
            server.name
        );
    }
    Ok(())
}

/// One UDP worker, with room for every open query, and no journal to keep.
fn knot(rig: &Rig, table: Generated) -> anyhow::Result<Server> {
    let (directory, address) =
        (rig.short_scratch.path(), SocketAddr::new(rig.link.server_ip, rig.next_port()));
    let mut zone = BufWriter::new(File::create(rig.path("zone"))?);
    writeln!(zone, "$TTL 60\n@ SOA localhost. nobody.invalid. 1 3600 600 604800 60\n@ NS localhost.")?;
    for (number, rn) in table.rows() {
        writeln!(zone, "{} NAPTR 100 10 u E2U+pstn:tel \"{}\" .", name_of(number), expression(number, rn))?;
    }
    zone.flush()?;
    let (here, file, config) = (directory.display(), rig.path("zone"), rig.path("knot.conf"));
    let server = format!(
        "server:\n  rundir: {here}\n  listen: {}@{}\n  udp-workers: 1\n  tcp-workers: 1\n  background-workers: 1\n",
        address.ip(),
        address.port()
    );
    let zone = format!(
        "zone:\n  - domain: e164.arpa\n    file: {}\n    journal-content: none\n    zonefile-sync: -1\n",
        file.display()
    );
    fs::write(&config, format!("{server}database:\n  storage: {here}\n{zone}"))?;
    let (mut command, probe) = (rig.on_server(system_program("knotd")), query(table.span().start)?);
    let knot = Server::start_and_probe(
        "Knot DNS",
        rig.link.clone(),
        address,
        command.arg("-c").arg(config),
        &rig.path("knot.log"),
        |_| probe.clone(),
    )?;
    // It answers before its zone is loaded, and pins its workers to cores of its own choice.
    let started = Instant::now();
    while let Err(error) = check(knot.address, table.rows().take(CHECKED)) {
        ensure!(started.elapsed() < Duration::from_secs(300), error);
        std::thread::sleep(Duration::from_millis(200));
    }
    succeed(Command::new("taskset").args([
        "-a",
        "-p",
        "-c",
        &rig.server_core.to_string(),
        &knot.id().to_string(),
    ]))?;
    Ok(knot)
}

/// Asks about each number, and reads its answer whole.
pub fn check(server: SocketAddr, rows: impl Iterator<Item = (u64, u64)>) -> anyhow::Result<()> {
    let (socket, mut buffer) = (UdpSocket::bind("0.0.0.0:0")?, [0; 2048]);
    socket.set_read_timeout(Some(Duration::from_secs(5)))?;
    for (number, rn) in rows {
        socket.send_to(&query(number)?, server)?;
        let length = socket.recv(&mut buffer)?;
        check_answer(&buffer[..length], number, rn).with_context(|| server.to_string())?;
    }
    Ok(())
}

pub fn check_answer(answer: &[u8], number: u64, rn: u64) -> anyhow::Result<()> {
    let answers = Message::from_vec(answer)?.answers;
    let is_right = matches!(&answers[..], [only] if matches!(&only.data, RData::NAPTR(naptr) if *naptr.regexp == *expression(number, rn).as_bytes()));
    ensure!(is_right, "it answers {answers:?} for +{number}");
    Ok(())
}

/// Queries per CPU second, and per second.
fn dnsperf(rig: &Rig, server: &Server, questions: &Path) -> anyhow::Result<[f64; 2]> {
    let cpu_time = || server.cpu_time() + unattributed_softirq(rig.server_core);
    let (mut command, before) = (Command::new("dnsperf"), cpu_time());
    command.args([
        "-s",
        &server.address.ip().to_string(),
        "-p",
        &server.address.port().to_string(),
        "-l",
        "1",
        "-b",
        "4096",
        "-d",
    ]);
    let report = succeed(command.arg(questions))?;
    let spent = cpu_time() - before;
    let figure = |label: &str| {
        let rest =
            report.split_once(label).map(|(_, rest)| rest.split_whitespace().next().unwrap_or_default());
        rest.and_then(|figure| figure.parse::<f64>().ok())
            .with_context(|| format!("dnsperf gave no {label:?}:\n{report}"))
    };
    ensure!(figure("NOERROR")? == figure("Queries sent:")?, "{}:\n{report}", server.name);
    Ok([figure("NOERROR")? / spent.as_secs_f64(), figure("Queries per second:")?])
}
