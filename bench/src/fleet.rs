//! How long a change takes from `portway fleet publish` to every node of a fleet.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::ensure;

use crate::contenders::{self, PORTWAY, Setup};
use crate::load::Pace;
use crate::measure::{Round, Scale, heading};
use crate::porting::{DELTA_ROWS, Ported};
use crate::rig::{Rig, succeed, system_program};
use crate::server::Server;
use crate::table::Generated;

const NODES: usize = 3;
const DELTAS_PER_ROUND: usize = 34;

pub fn run(rig: &Rig, scale: Scale) -> anyhow::Result<()> {
    let table = Generated { ported: scale.numbers };
    let [clients, routes] =
        [(); 2].map(|()| [(); NODES].map(|()| SocketAddr::new(rig.link.load_ips[0], rig.next_port())));
    // The cluster and the publisher are on the load's core, and the routers share the other.
    let _cluster = (0..NODES)
        .map(|index| nats_server(rig, clients[index], routes[index], &routes))
        .collect::<Result<Vec<_>, _>>()?;
    let servers = clients.map(|address| format!("nats://{address}"));
    let fleet = |node| format!("fleet = {{ servers = {servers:?}, node = 'n{node}' }}");
    let data = [0, 1, 2].map(|node| rig.path(&format!("node-{node}")));
    let start = |node: usize| {
        contenders::portway_with(rig, Setup { keys: &fleet(node), ..Setup::URING }, &data[node])
    };
    let routers = (0..NODES).map(start).collect::<Result<Vec<_>, _>>()?;
    let config = rig.path("publisher.toml");
    fs::write(&config, format!("data = {:?}\n{}", data[0], fleet(0)))?;
    let publish = |file: &Path, flags: &[&str]| {
        let mut command = Command::new(PORTWAY);
        let printed = succeed(
            command.args(["fleet", "publish", "--json", "--config"]).arg(&config).args(flags).arg(file),
        )?;
        anyhow::Ok(
            serde_json::from_str::<serde_json::Value>(&printed)?["live_on"].as_array().map_or(0, Vec::len),
        )
    };
    let (whole, started) = (contenders::csv(rig, table)?, Instant::now());
    while publish(&whole, &["--full"])? < NODES {
        ensure!(started.elapsed().as_secs() < 120, "the nodes did not join");
    }
    nix::unistd::sync();

    let mut times = Vec::new();
    for serial in 0..(scale.rounds * DELTAS_PER_ROUND) as u64 {
        let mut delta = Ported { table, serial };
        let (file, started) = (delta.write(rig)?, Instant::now());
        let live_on = publish(&file, &[])?;
        times.push(started.elapsed().as_secs_f64() * 1000.0);
        ensure!(live_on == NODES, "a delta went live on {live_on} nodes");
        routers
            .iter()
            .try_for_each(|router| Round::run(rig, router, Pace::Window(8), &mut delta, 0.002).map(drop))?;
    }
    times.sort_by(f64::total_cmp);
    heading(
        &format!(
            "{} deltas of {DELTA_ROWS} rows on {} numbers, from command to live on {NODES} nodes",
            times.len(),
            table.ported
        ),
        &["p50", "p90", "p99", "the slowest"],
    );
    let at = [0.5, 0.9, 0.99, 1.0]
        .map(|quantile| format!("{:.0} ms", times[(quantile * times.len() as f64).ceil() as usize - 1]));
    println!("| {} |", at.join(" | "));
    Ok(())
}

fn nats_server(
    rig: &Rig,
    address: SocketAddr,
    route: SocketAddr,
    routes: &[SocketAddr],
) -> anyhow::Result<Server> {
    let (store, routes) =
        (rig.path(&format!("nats-{}", address.port())), routes.iter().map(|route| format!("nats://{route}")));
    let arguments = format!(
        "-js -a {} -p {1} -n n{1} --cluster_name c --cluster nats://{route} --routes {2}",
        address.ip(),
        address.port(),
        routes.collect::<Vec<_>>().join(",")
    );
    let mut command = Command::new("setpriv");
    command
        .args(["--pdeathsig", "TERM"])
        .arg(system_program("nats-server"))
        .args(arguments.split(' '))
        .arg("-sd")
        .arg(&store);
    Server::spawn("NATS", rig.link.clone(), address, &mut command, File::create(store.with_extension("log"))?)
}
