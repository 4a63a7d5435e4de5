//! Every kind of traffic at once for a long time, with swaps, reloads and rubbish. It fails on a wrong answer, a
//! lost call, or memory or descriptors that grow.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, ensure};
use portway::router::{Command, Routers};
use portway::watch::Status;

use crate::calls::Calls;
use crate::contenders::{self, PORTWAY, Setup, portway_on};
use crate::enum_queries;
use crate::load::{self, Pace, Script};
use crate::measure::{Scale, heading};
use crate::messages::{Callers, Traffic};
use crate::rig::{Rig, succeed};
use crate::server::Server;
use crate::table::{Generated, write_csv};
use crate::wire::Wire;

const MINUTE: Duration = Duration::from_secs(60);
/// Outside the table's span, and enough that the overlay is merged again and again.
const CHURNED: std::ops::Range<u64> = 448_000_000_000..448_000_120_000;
const DELTA_ROWS: u64 = 1000;

/// Expects each Contact to name the next hop.
struct Routed<S>(S, SocketAddr);

impl<S: Script> Script for Routed<S> {
    fn number(&mut self, call: u64) -> u64 {
        self.0.number(call)
    }

    fn is_right(&mut self, call: u64, number: u64, rn: Option<Option<u64>>) -> bool {
        self.0.is_right(call, number, rn)
    }

    fn next_hop(&self) -> Option<SocketAddr> {
        Some(self.1)
    }
}

/// The first number of a delta, and its RN.
struct Swapped(u64, u64);

impl Script for Swapped {
    fn number(&mut self, call: u64) -> u64 {
        self.0 + call % DELTA_ROWS
    }

    fn is_right(&mut self, _: u64, _: u64, rn: Option<Option<u64>>) -> bool {
        rn == Some(Some(self.1))
    }
}

struct Soak<'a> {
    server: &'a Server,
    data: &'a Path,
    table: Generated,
    callee: SocketAddr,
    enum_server: SocketAddr,
    /// The sources of the peer that is redirected. All others are proxied.
    redirected: [SocketAddr; 3],
    swaps: AtomicU64,
}

pub fn run(rig: &Rig, scale: Scale, minutes: usize) -> anyhow::Result<()> {
    let table = Generated { ported: scale.numbers };
    let data = contenders::data_directory(rig, table)?;
    let [callee, redirected @ ..] = [(); 4].map(|()| SocketAddr::new(rig.link.load_ips[0], rig.next_port()));
    let enum_server = SocketAddr::new(rig.link.server_ip, rig.next_port());
    let settings = format!(
        "mode = 'proxy'\n[enum]\nlisten = ['{enum_server}']\n[[peer]]\nname = 'callee'\nto = ['udp:{callee}']\n[[route]]\ndefault = true\n\
         via = ['callee']\n[[peer]]\nname = 'redirected'\nmode = 'redirect'\nfrom = {:?}",
        redirected.map(|source| source.to_string())
    );
    let setup = Setup { workers: 2, keys: "call_records = '/dev/null'", ..Setup::URING };
    let server = contenders::portway_from(Path::new(PORTWAY), &["udp", "tcp"], rig, setup, &data, &settings)?;
    let soak = Soak {
        server: &server,
        data: &data,
        table,
        callee,
        enum_server,
        redirected,
        swaps: AtomicU64::new(0),
    };

    heading(
        "A soak, with every answer checked",
        &["minute", "redirects", "proxied calls", "ENUM", "malformed", "swaps", "heap", "descriptors"],
    );
    let mut levels = Vec::new();
    for minute in 1..=minutes {
        let parts = [Soak::redirect, Soak::proxy, Soak::query, Soak::send_rubbish, Soak::swap];
        let counts = std::thread::scope(|scope| {
            let soak = &soak;
            let threads = parts.map(|part| scope.spawn(move || part(soak)));
            threads
                .into_iter()
                .map(|thread| Ok(thread.join().map_err(|_| anyhow!("a thread panicked"))??.to_string()))
                .collect::<anyhow::Result<Vec<_>>>()
        })?;
        let [heap, descriptors] = *levels.push_mut(soak.levels()?);
        println!("| {minute} | {} | {:.1} MB | {descriptors} |", counts.join(" | "), heap as f64 / 1000.0);
    }
    // The first half is left for the queues and the allocator to reach their size.
    let [earlier, later] = [&levels[..minutes.div_ceil(2)], &levels[minutes / 2..]]
        .map(|half| [0, 1].map(|figure| half.iter().map(|level| level[figure]).max().unwrap_or(0)));
    ensure!(
        10 * later[0] <= 11 * earlier[0] && later[1] <= earlier[1] + 4,
        "memory and descriptors grew from {earlier:?} to {later:?}"
    );
    let status: Vec<Status> = Routers::of(&data).ask(Command::Status)?;
    ensure!(status[0].alarms.is_empty(), "{:?}", status[0].alarms);
    println!(
        "\nNo answer was wrong, no call was lost, and no alarm stands.\n{}",
        status[0].summary().join("\n")
    );
    Ok(())
}

/// For the generators' loops, which would otherwise spin, and starve one another.
fn is_over(elapsed: Duration, _: u64) -> bool {
    sleep(Duration::from_millis(2));
    elapsed >= MINUTE
}

impl Soak<'_> {
    fn dip(
        &self,
        source: usize,
        pace: Pace,
        script: impl Script,
        is_over: fn(Duration, u64) -> bool,
    ) -> anyhow::Result<u64> {
        let wire = Wire::udp(Some(self.redirected[source]), self.server.address)?;
        let report = load::run(Traffic::Mixed, wire, pace, &mut Routed(script, self.callee), is_over)?;
        ensure!(report.wrong + report.lost == 0, "{} lost; {:?}", report.lost, report.first_wrong);
        Ok(report.right)
    }

    fn redirect(&self) -> anyhow::Result<u64> {
        self.dip(0, Pace::Rate(3000.0), self.table, is_over)
    }

    fn proxy(&self) -> anyhow::Result<u64> {
        let report = Calls::new(self.server.address, self.callee, self.table)?.run(
            Pace::Rate(200.0),
            true,
            is_over,
        )?;
        ensure!(report.wrong == 0 && report.completed + report.refused >= report.started, "{report:?}");
        Ok(report.completed)
    }

    fn query(&self) -> anyhow::Result<u64> {
        let (started, mut count) = (Instant::now(), 0);
        let mut rows = std::iter::repeat_with(|| self.table.dialled(fastrand::u64(..)))
            .filter_map(|number| Some((number, self.table.rn_of(number)?)));
        while started.elapsed() < MINUTE {
            enum_queries::check(self.enum_server, rows.by_ref().take(10))?;
            count += 10;
            sleep(Duration::from_millis(20));
        }
        Ok(count)
    }

    /// Damaged INVITEs and queries, and connections that break off.
    fn send_rubbish(&self) -> anyhow::Result<u64> {
        let (socket, started, mut count) = (UdpSocket::bind(self.redirected[1])?, Instant::now(), 0);
        let callers = Callers::new(Traffic::Mixed, "UDP", &[self.redirected[1]], self.server.address);
        let sound = |call| {
            let mut invite = Vec::new();
            callers.of(call).1.invite.append(call, self.table.dialled(call), &mut invite);
            [invite, enum_queries::query(self.table.dialled(call))]
        };
        while started.elapsed() < MINUTE {
            for (mut message, to) in sound(count).into_iter().zip([self.server.address, self.enum_server]) {
                // Never with a digit, or a damaged port could send its answer to another generator.
                (0..3).for_each(|_| *fastrand::choice(&mut message).unwrap_or(&mut 0) = fastrand::u8(58..));
                message.truncate(fastrand::usize(..4 * message.len()));
                socket.send_to(&message, to)?;
                if count % 200 == 0 {
                    let mut stream = TcpStream::connect(to)?;
                    stream.write_all(&message[..message.len() / 2])?;
                    stream.set_read_timeout(Some(Duration::from_millis(1)))?;
                    let _ = stream.read(&mut [0; 64]);
                }
            }
            count += 2;
            sleep(Duration::from_millis(4));
        }
        Ok(count)
    }

    /// Each delta must be live when its command ends. Every tenth is followed by a reload.
    fn swap(&self) -> anyhow::Result<u64> {
        let (started, first, file) = (Instant::now(), self.swaps.load(Relaxed), self.data.join("delta.csv"));
        while started.elapsed() < MINUTE {
            let serial = self.swaps.fetch_add(1, Relaxed);
            let delta = Swapped(
                CHURNED.start + serial * DELTA_ROWS % (CHURNED.end - CHURNED.start),
                447_980_000 + serial % 1000,
            );
            write_csv((0..DELTA_ROWS).map(|row| (delta.0 + row, delta.1)), File::create(&file)?)?;
            succeed(portway_on(self.data, "apply").arg(&file))?;
            self.dip(2, Pace::Window(8), delta, |_, calls| calls >= 8)?;
            if serial.is_multiple_of(10) {
                succeed(&mut portway_on(self.data, "reload"))?;
            }
            sleep(Duration::from_millis(500));
        }
        Ok(self.swaps.load(Relaxed) - first)
    }

    /// Kilobytes of memory that no file backs, and open descriptors.
    fn levels(&self) -> anyhow::Result<[u64; 2]> {
        let process = Path::new("/proc").join(self.server.id().to_string());
        let status = fs::read_to_string(process.join("status"))?;
        let heap = status
            .lines()
            .find_map(|line| line.strip_prefix("RssAnon:")?.trim().strip_suffix(" kB")?.parse().ok());
        Ok([heap.context("the router has gone")?, fs::read_dir(process.join("fd"))?.count() as u64])
    }
}
