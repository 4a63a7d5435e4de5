//! Dips per CPU second with rules, a deny list and routes from a list, beside plain dips and beside Kamailio.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;

use portway::store::Store;

use crate::contenders::{self, KamailioData, Setup, portway_on};
use crate::lists::{CARRIERS, FIRST_PORT, Lists, ScreenedCalls};
use crate::measure::{Round, SATURATE, Scale, heading, interleave, median, median_ratio};
use crate::messages::Traffic;
use crate::rig::{Rig, succeed};
use crate::table::Generated;

const RULES: &str = "
rule = [
    { name = 'invalid', caller_is = 'invalid', action = 'refuse', status = 603 },
    { name = 'do-not-originate', caller_in = 'dno', action = 'refuse', status = 603 },
    { name = 'premium', number_in = 'premium', action = 'refuse', status = 603 },
]
route = [{ list = 'lcr' }]
network = { country = 'GB', rn_is_number = true }";

pub fn run(rig: &Rig, scale: Scale) -> anyhow::Result<()> {
    let lists = Lists(Generated { ported: scale.numbers });
    let (plain, data) =
        (contenders::data_directory(rig, lists.0)?, contenders::data_directory(rig, lists.0)?);
    let bytes = build_list(rig, &data, "dno", "number", lists.denied().map(|number| format!("+{number}")))?;
    build_list(rig, &data, "premium", "number", lists.premium().map(|prefix| format!("+{prefix}*")))?;
    let route_bytes = build_list(
        rig,
        &data,
        "lcr",
        "number,via",
        lists.routes().map(|(prefix, [a, b])| format!("+{prefix}*,c{a} c{b}")),
    )?;
    let mut peer = KamailioData::new(rig, lists.0)?;
    peer.add_tree("dno", lists.denied().map(|number| (number, "1".to_owned())))?;
    peer.add_tree("premium", lists.premium().map(|prefix| (prefix, "1".to_owned())))?;
    peer.add_tree(
        "lcr",
        lists.routes().map(|(prefix, [a, b])| (prefix, format!("{}{}", FIRST_PORT + a, FIRST_PORT + b))),
    )?;

    let carriers: String = (0..CARRIERS)
        .map(|n| format!("[[peer]]\nname = 'c{n}'\nto = ['udp:192.0.2.1:{}']\n", FIRST_PORT + n))
        .collect();
    let mut servers = vec![peer.start(rig, "kamailio/screening.cfg", &[])?];
    for setup in contenders::able_to_run(rig, [Setup::URING, Setup::XDP]) {
        let screening = Setup { keys: RULES, ..setup };
        servers.push(contenders::portway_with(rig, setup, &plain)?);
        servers.push(contenders::portway_from(
            contenders::PORTWAY.as_ref(),
            &["udp"],
            rig,
            screening,
            &data,
            &carriers,
        )?);
    }
    for traffic in Traffic::BOTH {
        let rounds = interleave(servers.len(), 2 * scale.rounds, |index| {
            let calls = &mut ScreenedCalls { lists, is_screened: index % 2 == 0, expected: Vec::new() };
            Round::of(traffic, rig, &servers[index], SATURATE, calls, 0.3)
        })?;
        heading(
            &format!(
                "Three rules, {} denied callers and {} routes, {traffic}; no answer wrong or lost",
                lists.denied_count(),
                lists.routes().count()
            ),
            &["server", "dips per CPU second", "of its plain dips", "times Kamailio", "memory"],
        );
        for (index, server) in servers.iter().enumerate().step_by(2) {
            let ratio_to = |other: usize| median_ratio(&rounds[index], &rounds[other], Round::per_cpu_second);
            println!(
                "| {} | {:.0} | {} | {:.2} | {} MB |",
                server.name,
                median(rounds[index].iter().map(Round::per_cpu_second)),
                index
                    .checked_sub(1)
                    .map(|plain| format!("{:.0}%", 100.0 * ratio_to(plain)))
                    .unwrap_or_default(),
                ratio_to(0),
                server.memory_bytes() / 1_000_000
            );
        }
    }
    drop(servers);
    // The wider that numbers are scattered, the more each costs.
    let scattered = lists.denied_among(8_000_000_000).map(|offset| format!("+{}", 12_000_000_000 + offset));
    let scattered = build_list(rig, &data, "scattered", "number", scattered)?;
    println!(
        "\nBytes for each row: a denied number {bytes:.2}, or {scattered:.2} across all of North America; a route {route_bytes:.2}."
    );
    Ok(())
}

/// Returns the bytes that it takes for each row.
fn build_list(
    rig: &Rig,
    data: &Path,
    name: &str,
    header: &str,
    mut rows: impl Iterator<Item = String>,
) -> anyhow::Result<f64> {
    let mut file = BufWriter::new(File::create(rig.path("list.csv"))?);
    writeln!(file, "{header}")?;
    rows.try_for_each(|row| writeln!(file, "{row}"))?;
    file.flush()?;
    succeed(portway_on(data, "build").args(["--list", name]).arg(rig.path("list.csv")))?;
    let list = Store::new(data).existing_part(None, Some(&name.parse().map_err(anyhow::Error::msg)?))?;
    Ok(list.table.base.file_bytes() as f64 / list.census().rows as f64)
}
