//! Dips per CPU second: Portway beside Kamailio and the floors, and the engine alone.

use std::fs::File;
use std::hint::black_box;
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::time::Instant;

use anyhow::ensure;
use portway::config::Config;
use portway::control::numbering;
use portway::engine::{Addresses, Counter, Counters, Engine, Local, Now, Outbox, Packet, Secret, Shard};
use portway::route::Routing;
use portway::store::{Scrutiny, Store};

use crate::Scale;
use crate::contenders::{self, KamailioData, bench_file};
use crate::load::Pace;
use crate::measure::{Round, SATURATE, Unparsed, heading, interleave, median, median_ratio};
use crate::messages::Messages;
use crate::rig::{Rig, Server, succeed};
use crate::table::Generated;

pub fn run(rig: &Rig, scale: Scale) -> anyhow::Result<()> {
    let mut table = Generated { ported: scale.numbers };
    let data = contenders::data_directory(rig, table)?;
    let servers = [
        KamailioData::new(rig, table)?.start(rig, "kamailio/redirect.cfg", &[])?,
        contenders::portway(rig, "Portway, io_uring", &data, "uring", "")?,
        contenders::portway(rig, "Portway, recvmmsg", &data, "socket", "")?,
        contenders::floor(rig, "floor, io_uring, a send for each answer", &["--io", "uring"])?,
        contenders::floor(rig, "floor, io_uring, shared sends", &["--io", "uring", "--shared-sends"])?,
    ];
    let results = interleave(servers.len(), scale.rounds, |index| match index {
        ..3 => Round::run(rig, &servers[index], SATURATE, &mut table, 1.0),
        _ => Round::run(rig, &servers[index], SATURATE, &mut Unparsed(table), 1.0),
    })?;
    let title = format!(
        "Redirect at saturation over {}, {} ported numbers; no answer wrong or lost",
        rig.describe(),
        table.ported
    );
    let columns = [
        "server",
        "dips per CPU second",
        "times Kamailio",
        "of the first floor",
        "of the second",
        "dips a second",
    ];
    heading(&title, &columns);
    for (server, rounds) in servers.iter().zip(&results) {
        let [of_kamailio, of_plain, of_shared] =
            [0, 3, 4].map(|other| median_ratio(rounds, &results[other], Round::per_cpu_second));
        println!(
            "| {} | {:.0} | {of_kamailio:.2} | {:.0}% | {:.0}% | {:.0} |",
            server.name,
            median(rounds.iter().map(Round::per_cpu_second)),
            100.0 * of_plain,
            100.0 * of_shared,
            median(rounds.iter().map(Round::per_second)),
        );
    }

    let engine_ns = engine_alone(&data, table, scale.rounds)?;
    let whole_ns = 1e9 / median(results[1].iter().map(Round::per_cpu_second));
    println!(
        "\nThe engine alone: {:.0} dips a second, {engine_ns:.0} ns each, {:.1}% of the CPU per dip on io_uring.",
        1e9 / engine_ns,
        100.0 * engine_ns / whole_ns
    );

    let rate = median(results[0].iter().map(Round::per_second)) / 2.0;
    let paced = interleave(3, scale.rounds, |index| {
        Round::run(rig, &servers[index], Pace::Rate(rate), &mut table, 1.0)
    })?;
    heading(
        &format!("Open loop at {rate:.0} dips a second, half of Kamailio's capacity"),
        &["server", "dips per CPU second", "p50", "p99", "p99.9", "lost"],
    );
    for (server, rounds) in servers.iter().zip(&paced) {
        let [p50, p99, p999] =
            [0.5, 0.99, 0.999].map(|quantile| median(rounds.iter().map(|round| round.latency_us(quantile))));
        let per_cpu_second = median(rounds.iter().map(Round::per_cpu_second));
        println!(
            "| {} | {per_cpu_second:.0} | {p50:.0} us | {p99:.0} us | {p999:.0} us | {} |",
            server.name,
            rounds.iter().map(|round| round.report.lost).sum::<u64>()
        );
    }
    println!(
        "\nSIPp, as fast as it goes against Portway: {:.0} checked dips a second.",
        sipp_rate(rig, &servers[1], table)?
    );
    Ok(())
}

/// This build beside another, which shows whether a change has cost anything.
pub fn against(rig: &Rig, scale: Scale, other: &Path) -> anyhow::Result<()> {
    let mut table = Generated { ported: scale.numbers };
    let data = contenders::data_directory(rig, table)?;
    let servers = [
        contenders::portway(rig, "this", &data, "auto", "")?,
        contenders::portway_from(other, &["udp"], rig, "other", &data, "auto", "")?,
    ];
    let rounds =
        interleave(2, scale.rounds, |index| Round::run(rig, &servers[index], SATURATE, &mut table, 0.5))?;
    println!(
        "{:.2} times the other build's dips per CPU second.",
        median_ratio(&rounds[0], &rounds[1], Round::per_cpu_second)
    );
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
        .args(["-i", &rig.load_ip.to_string()]);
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

/// Nanoseconds to parse, look up and answer an INVITE and absorb its ACK, with no sockets.
pub fn engine_alone(data: &Path, table: Generated, rounds: usize) -> anyhow::Result<f64> {
    const CALLS_PER_BATCH: u64 = 32;
    const BATCHES: u64 = 10_000;
    let generation = Store::new(data).current(Scrutiny::Checksums)?;
    let routing = Routing {
        policy: Config::defaults()?.policy,
        numbering: Some(numbering(&generation)),
        hops: Arc::default(),
    };
    let (client, server): (SocketAddr, SocketAddr) = ("127.0.0.1:40000".parse()?, "127.0.0.1:5060".parse()?);
    let (messages, counters) = (Messages::new("UDP", client, server), Arc::new(Counters::default()));
    let (mut engine, mut outbox) = (
        Engine::new(Secret([7; 16]), Addresses::default(), Shard::ONLY, Arc::clone(&counters)),
        Outbox::new(64),
    );

    let mut calls = 0..;
    let mut requests = vec![Vec::new(); 2 * CALLS_PER_BATCH as usize];
    let timings = interleave(1, rounds, |_| {
        let mut nanoseconds = 0;
        for _ in 0..BATCHES {
            for (pair, call) in requests.chunks_exact_mut(2).zip(&mut calls) {
                pair.iter_mut().for_each(Vec::clear);
                messages.invite.append(call, table.dialled(call), &mut pair[0]);
                messages.append_ack(call, table.dialled(call), b"", &mut pair[1]);
            }
            outbox.clear();
            let started = Instant::now();
            for bytes in &requests {
                let packet = Packet {
                    bytes: black_box(bytes),
                    source: client,
                    local: Local::default(),
                    arrived_ns: 0,
                };
                engine.handle(&routing, &packet, Now::default(), &mut outbox);
            }
            nanoseconds += started.elapsed().as_nanos();
            for answer in outbox.messages().iter().map(|answer| outbox.bytes_of(answer)) {
                let number = table.dialled(messages.call_of(answer).unwrap_or_default());
                ensure!(
                    messages.rn_in(answer, number) == Some(table.rn_of(number)),
                    "the engine gave a wrong answer"
                );
            }
        }
        Ok(nanoseconds as f64 / (BATCHES * CALLS_PER_BATCH) as f64)
    })?;
    ensure!(
        counters.get(Counter::Redirected) == counters.get(Counter::Ack),
        "the engine left calls unanswered"
    );
    Ok(median(timings.concat()))
}
