//! ENUM beside Knot DNS, with one NAPTR record for each ported number.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::net::{SocketAddr, UdpSocket};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use hickory_proto::op::Message;
use hickory_proto::rr::RData;

use crate::contenders::{self, Setup};
use crate::enum_load;
use crate::measure::{Scale, heading, interleave, median, median_ratio};
use crate::rig::{Link, Rig, succeed};
use crate::server::{Server, unattributed_softirq};
use crate::table::Generated;

/// The generator checks each answer's header and expression. This many are also read whole, by another's parser.
const CHECKED: usize = 2000;

fn name_of(number: u64) -> String {
    number.to_string().chars().rev().flat_map(|digit| [digit, '.']).collect::<String>() + "e164.arpa."
}

fn expression(number: u64, rn: u64) -> String {
    let mut expression = Vec::new();
    enum_load::append_expression(number, rn, &mut expression);
    String::from_utf8_lossy(&expression).into_owned()
}

pub fn query(number: u64) -> Vec<u8> {
    let mut query = Vec::new();
    enum_load::append_query(number as u16, number, &mut query);
    query
}

pub fn run(rig: &Rig, scale: Scale) -> anyhow::Result<()> {
    let table = Generated { ported: scale.numbers };
    let data = contenders::data_directory(rig, table)?;
    let mut servers = vec![knot(rig, table, None)?];
    if rig.has_namespaces() {
        // Some kernels refuse its XDP program.
        match knot(rig, table, Some(rig.new_link()?)) {
            Ok(server) => servers.push(server),
            Err(error) => println!(
                "\nKnot DNS on AF_XDP is left out: {}",
                error.to_string().lines().last().unwrap_or_default()
            ),
        }
    }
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
        let server = &servers[index];
        let cpu_time = || server.cpu_time() + unattributed_softirq(rig.server_core);
        let (wire, before, started) = (server.wire(server.link.load_ips.len())?, cpu_time(), Instant::now());
        let answered = enum_load::run(wire, &mut rows, |elapsed, _| elapsed.as_secs_f64() >= 0.5);
        let answered = answered.with_context(|| server.name.clone())? as f64;
        Ok([cpu_time() - before, started.elapsed()].map(|time| answered / time.as_secs_f64()))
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

/// One UDP worker, with no journal to keep. Given a link of its own, it uses AF_XDP there.
fn knot(rig: &Rig, table: Generated, own_link: Option<Link>) -> anyhow::Result<Server> {
    let (link, port) = (own_link.clone().unwrap_or(rig.link.clone()), rig.next_port());
    let (directory, address) =
        (rig.short_scratch.path().join(format!("knot-{port}")), SocketAddr::new(link.server_ip, port));
    fs::create_dir(&directory)?;
    let xdp = own_link.and_then(|link| link.interface).map(|name| format!("xdp:\n  listen: {name}@{port}\n"));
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
    fs::write(
        &config,
        format!("{server}{}database:\n  storage: {here}\n{zone}", xdp.as_deref().unwrap_or("")),
    )?;
    let name = rig.peer_name("Knot DNS", "knotd")? + if xdp.is_some() { ", AF_XDP" } else { "" };
    let (mut command, probe) = (rig.peer_on_server("knotd"), query(table.span().start));
    let knot = Server::start_and_probe(
        &name,
        link,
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
        socket.send_to(&query(number), server)?;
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
