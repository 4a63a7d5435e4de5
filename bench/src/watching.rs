//! What watching a router costs it: metrics that are scraped every second, and call records.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use anyhow::{Context, ensure};
use portway::router::{Command, Routers};
use portway::watch::Status;

use crate::contenders::{self, Setup};
use crate::measure::{Round, SATURATE, Scale, heading, interleave, median, median_ratio};
use crate::messages::Traffic;
use crate::rig::Rig;
use crate::table::Generated;

const TOKEN: &str = "benchmark-token-0123456789";
const SCRAPES_TIMED: u32 = 1000;

pub fn run(rig: &Rig, scale: Scale) -> anyhow::Result<()> {
    let mut table = Generated { ported: scale.numbers };
    let data = contenders::data_directory(rig, table)?;
    let (token_file, record_file) = (rig.path("token"), rig.path("calls.jsonl"));
    fs::write(&token_file, TOKEN)?;
    let http = format!(
        "http = {{ listen = ['{}:0'], token = [{{ file = {token_file:?}, role = 'read' }}], max_requests_per_second = 100000 }}",
        rig.link.server_ip
    );
    let start = |keys: &str| contenders::portway_with(rig, Setup { keys, ..Setup::URING }, &data);
    let servers = [start("")?, start(&http)?, start(&format!("call_records = {record_file:?}"))?];
    let status_of = |index: usize| {
        let all: Vec<Status> = Routers::of(&data).ask(Command::Status)?;
        all.into_iter().find(|status| status.pid == servers[index].id()).context("the router has gone")
    };
    let address = status_of(1)?.http[0].replace("http://", "");
    let mut connection = BufReader::new(TcpStream::connect(address)?);

    heading(
        "Dips per CPU second on io_uring while the router is watched",
        &["traffic", "unwatched", "scraped every second", "with call records"],
    );
    for traffic in Traffic::BOTH {
        let rounds = interleave(servers.len(), 2 * scale.rounds, |index| {
            std::thread::scope(|scope| {
                let scraper = (index == 1).then(|| {
                    scope.spawn(|| {
                        std::thread::sleep(Duration::from_millis(500));
                        scrape(&mut connection)
                    })
                });
                let round = Round::of(traffic, rig, &servers[index], SATURATE, &mut table, 1.0);
                scraper
                    .map(|scraper| scraper.join().map_err(|_| anyhow::anyhow!("the scraper panicked"))?)
                    .transpose()?;
                // Or writing gigabytes back to the disk would be charged to whoever runs next.
                File::options().write(true).open(&record_file)?.set_len(0)?;
                round
            })
        })?;
        let [scraped, recorded] =
            [1, 2].map(|index| 100.0 * median_ratio(&rounds[index], &rounds[0], Round::per_cpu_second));
        let plain = median(rounds[0].iter().map(Round::per_cpu_second));
        println!("| {traffic} | {plain:.0} | {scraped:.1}% | {recorded:.1}% |");
    }

    let before = servers[1].cpu_time();
    (0..SCRAPES_TIMED).try_for_each(|_| scrape(&mut connection))?;
    println!(
        "\nA scrape of an idle router takes {:?} of CPU.",
        (servers[1].cpu_time() - before) / SCRAPES_TIMED
    );
    let counts = status_of(2)?.totals;
    let (written, dips) = (counts["exports"]["records_written"], counts["outcomes"]["redirected"]);
    ensure!(written == dips, "{written} records were written for {dips} dips");
    println!("Each of {dips} dips has its record.");
    Ok(())
}

fn scrape(connection: &mut BufReader<TcpStream>) -> anyhow::Result<()> {
    let request = format!("GET /metrics HTTP/1.1\r\nHost: portway\r\nAuthorization: Bearer {TOKEN}\r\n\r\n");
    connection.get_mut().write_all(request.as_bytes())?;
    let head: Vec<String> =
        connection.lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    let body = std::io::read_to_string(connection.take(length.context("the answer has no length")?))?;
    ensure!(body.contains("portway_latency_seconds_count"), "the scrape failed: {head:?}");
    Ok(())
}
