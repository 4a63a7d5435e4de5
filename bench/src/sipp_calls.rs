//! A proxied call's CPU time under SIPp, beside Kamailio and a floor that only forwards.

use std::fs::File;
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use crate::contenders::{self, KamailioData, Setup, bench_file};
use crate::measure::{Scale, heading, interleave, median, median_ratio};
use crate::proxying::{kamailio_proxy, portway_proxy};
use crate::rig::{Rig, succeed};
use crate::server::Server;
use crate::table::Generated;

const RATE: u32 = 2000;
const CALLS_PER_ROUND: u32 = 2 * RATE;

pub fn run(rig: &Rig, scale: Scale) -> anyhow::Result<()> {
    let table = Generated { ported: scale.numbers };
    let (data, kamailio) = (contenders::data_directory(rig, table)?, KamailioData::new(rig, table)?);
    let mut proxies = vec![kamailio_proxy(rig, &kamailio)?];
    for setup in contenders::able_to_run(rig, [Setup::URING, Setup::XDP]) {
        proxies.push(portway_proxy(Path::new(contenders::PORTWAY), rig, setup, &data, "")?);
    }
    proxies.push(floor(rig)?);

    let number = table.rows().next().map_or(0, |row| row.0);
    // Each server's time runs from one of its rounds to the next, so that ending old transactions is charged too.
    let mut charged: Vec<_> = proxies.iter().map(|(proxy, _)| proxy.cpu_time()).collect();
    let rounds = interleave(proxies.len(), scale.rounds, |index| {
        let (proxy, callee) = &proxies[index];
        // The callee fails a call that has not been dipped.
        let dialled = format!("+{number}{}", if index + 1 == proxies.len() { ";npdi" } else { "" });
        place_calls(rig, proxy, *callee, &dialled)?;
        let before = std::mem::replace(&mut charged[index], proxy.cpu_time());
        Ok((charged[index] - before).as_secs_f64() * 1e6 / f64::from(CALLS_PER_ROUND))
    })?;
    heading(
        &format!("SIPp's calls over UDP and {}, {RATE} a second; none failed", rig.describe()),
        &["server", "CPU per call", "of Kamailio's"],
    );
    for ((proxy, _), own) in proxies.iter().zip(&rounds) {
        let share = median_ratio(own, &rounds[0], |microseconds| *microseconds);
        println!("| {} | {:.0} us | {share:.2} |", proxy.name, median(own.iter().copied()));
    }
    Ok(())
}

fn floor(rig: &Rig) -> anyhow::Result<(Server, SocketAddr)> {
    let [address, callee] =
        [rig.link.server_ip, rig.link.load_ips[0]].map(|ip| SocketAddr::new(ip, rig.next_port()));
    let mut command = rig.on_server(std::env::current_exe()?);
    command.args(["floor", &address.to_string(), "--forward-to", &callee.to_string()]);
    let log = File::create(rig.path("floor.log"))?;
    Ok((Server::spawn("floor, io_uring", rig.link.clone(), address, &mut command, log)?, callee))
}

/// SIPp fails if any call does.
fn place_calls(rig: &Rig, proxy: &Server, callee: SocketAddr, dialled: &str) -> anyhow::Result<()> {
    let sipp = |scenario: &str| {
        let mut sipp = Command::new("sipp");
        sipp.arg("-sf").arg(bench_file(scenario)).args(["-i", &callee.ip().to_string()]);
        sipp.args([
            "-m",
            &CALLS_PER_ROUND.to_string(),
            "-buff_size",
            "4194304",
            "-nostdin",
            "-timeout",
            "60",
        ]);
        sipp
    };
    let mut answering = sipp("sipp/callee.xml");
    answering.args(["-p", &callee.port().to_string()]);
    let log = File::create(rig.path("callee.log"))?;
    let _callee = Server::spawn("SIPp", proxy.link.clone(), callee, &mut answering, log)?;
    let bound = format!(":{:04X} ", callee.port());
    for _ in 0..1000 {
        if std::fs::read_to_string("/proc/thread-self/net/udp")?.contains(&bound) {
            break;
        }
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
    let mut calling = sipp("sipp/caller.xml");
    succeed(calling.args(["-s", dialled, "-r", &RATE.to_string(), &proxy.address.to_string()])).map(drop)
}
