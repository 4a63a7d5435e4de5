//! Whole calls beside Kamailio's `t_relay`, overload, and redirect over TCP.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::ensure;
use portway::io::Backend;

use crate::calls::{CallReport, Calls};
use crate::contenders::{self, KamailioData, Setup};
use crate::load::Pace;
use crate::measure::{Round, SATURATE, Scale, heading, interleave, median, median_ratio};
use crate::messages::Traffic;
use crate::rig::Rig;
use crate::server::Server;
use crate::table::Generated;
use crate::wire::Wire;

/// Each call has up to three messages in a queue.
const SATURATE_CALLS: Pace = Pace::Window(128);

/// With the address of its next hop.
pub fn portway_proxy(
    program: &Path,
    rig: &Rig,
    setup: Setup,
    data: &Path,
    setting: &str,
) -> anyhow::Result<(Server, SocketAddr)> {
    let port = rig.next_port();
    let settings = format!(
        "mode = \"proxy\"\n{setting}\n[[peer]]\nname = \"callee\"\nto = [\"udp:{{load_ip}}:{port}\"]\n[[route]]\ndefault = true\nvia = [\"callee\"]"
    );
    let mut server = contenders::portway_from(program, &["udp"], rig, setup, data, &settings)?;
    server.name = format!("{} {setting}", server.name).trim_end().to_owned();
    let callee = SocketAddr::new(server.link.load_ips[0], port);
    Ok((server, callee))
}

pub fn kamailio_proxy(rig: &Rig, data: &KamailioData) -> anyhow::Result<(Server, SocketAddr)> {
    let callee = SocketAddr::new(rig.link.load_ips[0], rig.next_port());
    Ok((data.start(rig, "kamailio/proxy.cfg", &[&format!("NEXT_HOP=\"{callee}\"")])?, callee))
}

struct Proxy {
    server: Server,
    calls: Calls,
}

impl Proxy {
    fn portway(
        rig: &Rig,
        setup: Setup,
        data: &Path,
        table: Generated,
        setting: &str,
    ) -> anyhow::Result<Self> {
        Self::over(portway_proxy(Path::new(contenders::PORTWAY), rig, setup, data, setting)?, table)
    }

    fn over((server, callee): (Server, SocketAddr), table: Generated) -> anyhow::Result<Self> {
        Ok(Self { calls: Calls::new(server.address, callee, table)?, server })
    }

    fn call_for(&mut self, pace: Pace, seconds: f64) -> anyhow::Result<CallReport> {
        let report = self.calls.run(pace, true, |elapsed, _| elapsed.as_secs_f64() >= seconds)?;
        ensure!(report.wrong == 0, "{}: {report:?}", self.server.name);
        Ok(report)
    }
}

pub fn calls(rig: &Rig, scale: Scale) -> anyhow::Result<()> {
    let table = Generated { ported: scale.numbers };
    let (data, kamailio) = (contenders::data_directory(rig, table)?, KamailioData::new(rig, table)?);
    let start = || {
        let mut proxies = vec![Proxy::over(kamailio_proxy(rig, &kamailio)?, table)?];
        for setup in contenders::able_to_run(rig, [Setup::URING, Setup::XDP]) {
            proxies.push(Proxy::portway(rig, setup, &data, table, "")?);
        }
        proxies.push(Proxy::portway(rig, Setup::URING, &data, table, "batch_wait = \"0s\"")?);
        anyhow::Ok(proxies)
    };

    heading(
        &format!("Whole calls over UDP and {}, dip included", rig.describe()),
        &["load", "server", "CPU per call", "of Kamailio's", "calls a second"],
    );
    for (load, pace) in [("2,000 calls a second", Pace::Rate(2000.0)), ("saturation", SATURATE_CALLS)] {
        let mut proxies = start()?;
        // Each server's time runs from one of its rounds to the next, so that ending old transactions is charged too.
        let mut charged: Vec<_> = proxies.iter().map(|proxy| proxy.server.cpu_time()).collect();
        let rounds = interleave(proxies.len(), scale.rounds, |index| {
            let report = proxies[index].call_for(pace, 1.0)?;
            ensure!(report.completed == report.started, "{}: {report:?}", proxies[index].server.name);
            let before = std::mem::replace(&mut charged[index], proxies[index].server.cpu_time());
            let microseconds = (charged[index] - before).as_secs_f64() * 1e6 / report.completed as f64;
            Ok((microseconds, report.completed as f64 / report.elapsed.as_secs_f64()))
        })?;
        for (proxy, own) in proxies.iter().zip(&rounds) {
            let (cost, rate) =
                (median(own.iter().map(|round| round.0)), median(own.iter().map(|round| round.1)));
            println!(
                "| {load} | {} | {cost:.0} us | {:.2} | {rate:.0} |",
                proxy.server.name,
                median_ratio(own, &rounds[0], |round| round.0)
            );
        }
    }

    const RINGING: u64 = 20_000;
    println!();
    for Proxy { server, calls } in &mut start()?[..2] {
        let before = server.memory_bytes();
        let report = calls.run(SATURATE_CALLS, false, |_, started| started >= RINGING)?;
        ensure!(report.completed == report.started, "{}: {report:?}", server.name);
        println!(
            "{}: {} bytes for each ringing call.",
            server.name,
            server.memory_bytes().saturating_sub(before) / report.completed
        );
    }
    Ok(())
}

/// Other builds beside this one, at saturation.
pub fn against(rig: &Rig, scale: Scale, io: Backend, others: &[PathBuf]) -> anyhow::Result<()> {
    let table = Generated { ported: scale.numbers };
    let (data, setup) = (contenders::data_directory(rig, table)?, Setup { name: "", io, ..Setup::URING });
    let programs = [Path::new(contenders::PORTWAY)].into_iter().chain(others.iter().map(PathBuf::as_path));
    let mut proxies = programs
        .map(|program| Proxy::over(portway_proxy(program, rig, setup, &data, "")?, table))
        .collect::<Result<Vec<_>, _>>()?;
    let rounds = interleave(proxies.len(), scale.rounds, |index| {
        let before = proxies[index].server.cpu_time();
        let completed = proxies[index].call_for(SATURATE_CALLS, 0.3)?.completed;
        Ok(completed as f64 / (proxies[index].server.cpu_time() - before).as_secs_f64())
    })?;
    println!("proxy: this build makes {:.0} calls per CPU second.", median(rounds[0].iter().copied()));
    for (other, theirs) in others.iter().zip(&rounds[1..]) {
        println!(
            "  {:.2} times those of {}",
            median_ratio(&rounds[0], theirs, |rate| *rate),
            other.display()
        );
    }
    Ok(())
}

/// A control group that allows a quarter of a core, in slices of a millisecond.
struct CpuCap(PathBuf);

impl CpuCap {
    fn new() -> anyhow::Result<Self> {
        let is_version_1 = Path::new("/sys/fs/cgroup/cpu").exists();
        let parent = if is_version_1 { "/sys/fs/cgroup/cpu" } else { "/sys/fs/cgroup" };
        let cap = Self(Path::new(parent).join(format!("portway-bench-{}", std::process::id())));
        fs::create_dir(&cap.0).map_err(|error| anyhow::anyhow!("capping the CPU needs root: {error}"))?;
        let settings: &[_] = if is_version_1 {
            &[("cpu.cfs_period_us", "4000"), ("cpu.cfs_quota_us", "1000")]
        } else {
            &[("cpu.max", "1000 4000")]
        };
        settings.iter().try_for_each(|(name, value)| fs::write(cap.0.join(name), value))?;
        Ok(cap)
    }
}

impl Drop for CpuCap {
    fn drop(&mut self) {
        let _ = fs::remove_dir(&self.0);
    }
}

pub fn overload(rig: &Rig, scale: Scale) -> anyhow::Result<()> {
    let table = Generated { ported: scale.numbers };
    let cap = CpuCap::new()?;
    let mut proxy = Proxy::portway(rig, Setup::URING, &contenders::data_directory(rig, table)?, table, "")?;
    fs::write(cap.0.join("cgroup.procs"), proxy.server.id().to_string())?;
    let rate = |report: &CallReport| report.completed as f64 / report.elapsed.as_secs_f64();
    let rounds = interleave(1, scale.rounds.min(5), |_| {
        // A small window, which the router does not take for overload.
        let capacity = rate(&proxy.call_for(Pace::Window(64), 2.0)?);
        let report = proxy.call_for(Pace::Rate(2.0 * capacity), 4.0)?;
        let lost = report.started.saturating_sub(report.completed + report.refused);
        Ok([capacity, rate(&report) / capacity, report.refused as f64 / report.started as f64, lost as f64])
    })?;
    let [capacity, completed, refused, lost] =
        [0, 1, 2, 3].map(|figure| median(rounds[0].iter().map(|round| round[figure])));
    println!(
        "\nOn a quarter of a core Portway completes {capacity:.0} calls a second. Offered twice that, it completes {:.0}% of it, \
         refuses {:.0}% of the calls with 503, loses {lost:.0}, and ends with {} MB of memory.",
        100.0 * completed,
        100.0 * refused,
        proxy.server.memory_bytes() / 1_000_000
    );
    Ok(())
}

pub fn tcp(rig: &Rig, scale: Scale) -> anyhow::Result<()> {
    let mut table = Generated { ported: scale.numbers };
    let (data, kamailio) = (contenders::data_directory(rig, table)?, KamailioData::new(rig, table)?);
    let portway = |name, io| {
        contenders::portway_from(
            Path::new(contenders::PORTWAY),
            &["udp", "tcp"],
            rig,
            Setup { name, io, ..Setup::URING },
            &data,
            "",
        )
    };
    let servers = [
        kamailio.start(rig, "kamailio/redirect.cfg", &["WITH_TCP"])?,
        portway("tokio-uring", Backend::Uring)?,
        portway("plain tokio", Backend::Socket)?,
    ];
    heading(
        "Redirect over one TCP connection",
        &["open calls", "server", "dips per CPU second", "times Kamailio"],
    );
    for (window, pace) in [(256, SATURATE), (1, Pace::Window(1))] {
        let rounds = interleave(3, scale.rounds, |index| {
            Round::over(
                Wire::tcp(servers[index].address)?,
                Traffic::Uniform,
                rig,
                &servers[index],
                pace,
                &mut table,
                0.5,
            )
        })?;
        for (server, own) in servers.iter().zip(&rounds) {
            let (rate, ratio) = (
                median(own.iter().map(Round::per_cpu_second)),
                median_ratio(own, &rounds[0], Round::per_cpu_second),
            );
            println!("| {window} | {} | {rate:.0} | {ratio:.2} |", server.name);
        }
    }
    Ok(())
}
