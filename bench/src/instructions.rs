//! Portway's own instructions for a dip, an ENUM query and a proxied call, counted by callgrind.
//!
//! A count is repeatable where a timing is not, provided that the worker sees the same batches every time. So the
//! router is stopped while each batch is sent. It runs twice, once with only the warm-up, and the difference
//! between the worker thread's two totals leaves start-up out.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;

use crate::calls::{DialogMessages, NO_BODY, continue_dialog, respond};
use crate::contenders::PORTWAY;
use crate::enum_queries;
use crate::measure::{Scale, heading};
use crate::messages::{Callers, Traffic, dip_in};
use crate::rig::{Link, succeed};
use crate::server::Server;
use crate::table::Generated;

/// Requests that the worker finds waiting at once, as a busy one does.
const BATCH: u64 = 32;
const WARM_UP_BATCHES: u64 = 8;
const COUNTED_BATCHES: u64 = 64;
const SOURCES: usize = 16;
const TIMEOUT: Duration = Duration::from_secs(60);

type Workload = fn(&Lockstep, u64) -> anyhow::Result<()>;

/// With each one's name and `[sip]` mode.
const WORKLOADS: [(&str, &str, Workload); 3] =
    [("mixed dip", "redirect", dips), ("ENUM query", "redirect", queries), ("proxied call", "proxy", calls)];

pub fn run(scale: Scale, others: &[PathBuf]) -> anyhow::Result<()> {
    let scratch = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
    let (table, csv) = (Generated { ported: scale.numbers }, scratch.path().join("table.csv"));
    table.write_csv(File::create(&csv)?)?;
    let columns: Vec<&str> = ["build"].into_iter().chain(WORKLOADS.map(|workload| workload.0)).collect();
    heading("Instructions of the worker, in user space; no answer wrong or lost", &columns);
    let mut own = Vec::new();
    for (index, program) in
        [Path::new(PORTWAY)].into_iter().chain(others.iter().map(PathBuf::as_path)).enumerate()
    {
        let data = scratch.path().join(format!("data-{index}"));
        succeed(Command::new(program).arg("build").arg("--data").arg(&data).arg(&csv))?;
        fs::write(data.join("secret.key"), "0123456789abcdef".repeat(2))?;
        let mut cells = Vec::new();
        for (at, (name, mode, workload)) in WORKLOADS.into_iter().enumerate() {
            let profile = Path::new(env!("CARGO_TARGET_TMPDIR"))
                .join(format!("callgrind.{index}.{}", name.replace(' ', "-")));
            let total = |batches| {
                Lockstep::count(program, &data, table, (mode, workload), batches, &profile).context(name)
            };
            let warm_up = total(WARM_UP_BATCHES)?;
            let counted = total(WARM_UP_BATCHES + COUNTED_BATCHES)? - warm_up;
            let each = counted / (COUNTED_BATCHES * BATCH) as f64;
            if index == 0 {
                own.push(each);
                cells.push(format!("{each:.0}"));
            } else {
                cells.push(format!("{each:.0} (this build: {:+.1}%)", 100.0 * (own[at] / each - 1.0)));
            }
        }
        let name = if index == 0 { "this build".into() } else { program.to_string_lossy() };
        println!("| {name} | {} |", cells.join(" | "));
    }
    println!("\nFor callgrind_annotate, the profiles are in {}.", env!("CARGO_TARGET_TMPDIR"));
    Ok(())
}

/// A router under callgrind, with the sockets of its callers and of its next hop.
struct Lockstep {
    server: Server,
    enum_address: SocketAddr,
    callers: Vec<UdpSocket>,
    next_hop: UdpSocket,
    table: Generated,
}

impl Lockstep {
    /// The worker's instructions over the whole life of a router that serves this many batches.
    fn count(
        program: &Path,
        data: &Path,
        table: Generated,
        (mode, workload): (&str, Workload),
        batches: u64,
        profile: &Path,
    ) -> anyhow::Result<f64> {
        let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
        let (callers, next_hop) =
            ((0..SOURCES).map(|_| open()).collect::<anyhow::Result<Vec<_>>>()?, open()?);
        let sources = callers
            .iter()
            .map(|socket| Ok(socket.local_addr()?.to_string()))
            .collect::<anyhow::Result<Vec<_>>>()?;
        let [address, enum_address] = [open()?, open()?].map(|socket| socket.local_addr());
        let (address, enum_address) = (address?, enum_address?);
        let routes = format!(
            "[[peer]]\nname = \"next\"\nto = [\"udp:{}\"]\n[[route]]\ndefault = true\nvia = [\"next\"]",
            next_hop.local_addr()?
        );
        // Valgrind cannot follow io_uring.
        let config = format!(
            "data = {data:?}\nworkers = 1\nio = \"socket\"\n[enum]\nlisten = [\"{enum_address}\"]\n\
             [sip]\nlisten = [\"udp:{address}\"]\nmode = {mode:?}\nbatch_wait = \"0s\"\n\
             [[peer]]\nname = \"load\"\nfrom = {:?}\n{}",
            sources,
            if mode == "proxy" { &routes } else { "" }
        );
        let [config_file, log] = ["portway.toml", "log"].map(|name| directory.path().join(name));
        fs::write(&config_file, config)?;
        let mut command = Command::new("valgrind");
        command.args(["--tool=callgrind", "--separate-threads=yes", "--fair-sched=yes"]);
        command.arg(format!("--callgrind-out-file={}/counts", directory.path().display()));
        command.arg(program).arg("serve").arg("--config").arg(config_file);
        let server = Server::spawn("Portway", Link::loopback(), address, &mut command, File::create(&log)?)?;
        wait_for(&log, "listening on")?;
        let router = Self { server, enum_address, callers, next_hop, table };
        workload(&router, batches)?;
        kill(router.pid(), Signal::SIGTERM)?;
        wait_for(&log, "I   refs:")?;
        worker_total(directory.path(), profile)
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.server.id() as i32)
    }

    /// Sends each message from its socket, so that the worker finds them all waiting.
    fn send_at_once<'a>(
        &self,
        to: SocketAddr,
        batch: impl IntoIterator<Item = (&'a UdpSocket, Vec<u8>)>,
    ) -> anyhow::Result<()> {
        let batch: Vec<_> = batch.into_iter().collect();
        // It has sent its last answer, and needs a moment more to fall asleep. Caught earlier, it saves a system call.
        std::thread::sleep(Duration::from_millis(5));
        kill(self.pid(), Signal::SIGSTOP)?;
        waitpid(self.pid(), Some(WaitPidFlag::WUNTRACED))?;
        batch.iter().try_for_each(|(socket, message)| socket.send_to(message, to).map(drop))?;
        Ok(kill(self.pid(), Signal::SIGCONT)?)
    }
}

/// INVITEs of many shapes from all the callers, each followed by its ACK.
fn dips(router: &Lockstep, batches: u64) -> anyhow::Result<()> {
    let (address, table) = (router.server.address, router.table);
    let sources = router.callers.iter().map(UdpSocket::local_addr).collect::<Result<Vec<_>, _>>()?;
    let (callers, mut acks) = (Callers::new(Traffic::Mixed, "UDP", &sources, address), Vec::new());
    for batch in (0..batches).map(|batch| batch * BATCH..(batch + 1) * BATCH) {
        let invites = batch.clone().map(|call| {
            let (source, messages) = callers.of(call);
            (
                &router.callers[*source],
                written(|output| messages.invite.append(call, table.dialled(call), output)),
            )
        });
        router.send_at_once(address, acks.drain(..).chain(invites))?;
        for socket in batch.map(|call| &router.callers[callers.of(call).0]) {
            let answer = receive(socket)?;
            let call = callers.any().call_of(&answer).context("an answer belongs to no call")?;
            let number = table.dialled(call);
            ensure!(
                callers.any().rn_in(&answer, number) == Some(table.rn_of(number)),
                "{}",
                answer.escape_ascii()
            );
            acks.push((
                socket,
                written(|output| callers.of(call).1.append_ack(call, number, &answer, output)),
            ));
        }
    }
    Ok(())
}

/// NAPTR queries about ported numbers.
fn queries(router: &Lockstep, batches: u64) -> anyhow::Result<()> {
    let rows: Vec<_> =
        std::iter::repeat_with(|| router.table.rows()).flatten().take((batches * BATCH) as usize).collect();
    for batch in rows.chunks(BATCH as usize) {
        let asked = || batch.iter().zip(router.callers.iter().cycle());
        let queries = asked().map(|(row, socket)| (socket, enum_queries::query(row.0)));
        router.send_at_once(router.enum_address, queries)?;
        asked().try_for_each(|(&(number, rn), socket)| {
            enum_queries::check_answer(&receive(socket)?, number, rn)
        })?;
    }
    Ok(())
}

/// INVITE, 100, 180, 200, ACK, BYE and 200.
fn calls(router: &Lockstep, batches: u64) -> anyhow::Result<()> {
    let (proxy, table, caller, callee) =
        (router.server.address, router.table, &router.callers[0], &router.next_hop);
    let dialog = DialogMessages::new(caller.local_addr()?, proxy, callee.local_addr()?);
    let call_of = |message: &[u8]| dialog.messages.call_of(message).unwrap_or_default();
    // One side sends a message for each call, and the other receives one that starts as expected.
    let relay = |from, messages: Vec<Vec<u8>>, to, expected: &str| {
        router.send_at_once(proxy, messages.into_iter().map(|message| (from, message)))?;
        receive_batch(to, expected)
    };
    let answers = |requests: &[Vec<u8>], status: &[u8], ending: &[u8]| {
        requests.iter().map(|request| written(|output| respond(status, request, ending, output))).collect()
    };
    for batch in (0..batches).map(|batch| batch * BATCH..(batch + 1) * BATCH) {
        let invite =
            |call| written(|output| dialog.messages.invite.append(call, table.dialled(call), output));
        let invites = relay(caller, batch.map(invite).collect(), callee, "INVITE sip:+")?;
        for invite in &invites {
            let number = table.dialled(call_of(invite));
            let dip = dip_in(&invite["INVITE sip:+".len()..]).map(|(number, rn, _)| (number, rn));
            ensure!(dip == Some((number, table.rn_of(number))), "{}", invite.escape_ascii());
        }
        receive_batch(caller, "SIP/2.0 100")?;
        relay(callee, answers(&invites, b"180 Ringing", NO_BODY), caller, "SIP/2.0 180")?;
        let accepted =
            relay(callee, answers(&invites, b"200 OK", &dialog.acceptance), caller, "SIP/2.0 200")?;
        let in_dialog = |template| {
            accepted
                .iter()
                .map(|ok| written(|output| continue_dialog(template, call_of(ok), ok, output)))
                .collect()
        };
        relay(caller, in_dialog(&dialog.ack), callee, "ACK ")?;
        let byes = relay(caller, in_dialog(&dialog.bye), callee, "BYE ")?;
        relay(callee, answers(&byes, b"200 OK", NO_BODY), caller, "SIP/2.0 200")?;
    }
    Ok(())
}

fn open() -> anyhow::Result<UdpSocket> {
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
    socket.set_read_timeout(Some(TIMEOUT))?;
    Ok(socket)
}

fn written(write: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut message = Vec::new();
    write(&mut message);
    message
}

fn receive(socket: &UdpSocket) -> anyhow::Result<Vec<u8>> {
    let mut buffer = [0; 4096];
    let length = socket.recv(&mut buffer).context("a message is lost")?;
    Ok(buffer[..length].to_vec())
}

fn receive_batch(socket: &UdpSocket, expected: &str) -> anyhow::Result<Vec<Vec<u8>>> {
    let checked = |message: Vec<u8>| {
        ensure!(
            message.starts_with(expected.as_bytes()),
            "expected {expected}, got {}",
            message.escape_ascii()
        );
        Ok(message)
    };
    (0..BATCH).map(|_| checked(receive(socket)?)).collect()
}

fn wait_for(log: &Path, text: &str) -> anyhow::Result<()> {
    let started = Instant::now();
    while !fs::read_to_string(log)?.contains(text) {
        ensure!(started.elapsed() < TIMEOUT, "no {text:?} in:\n{}", fs::read_to_string(log)?);
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}

/// Callgrind writes a file for each thread, and only the worker's has `recvmmsg` in it. That one is `kept`.
fn worker_total(directory: &Path, kept: &Path) -> anyhow::Result<f64> {
    let mut profiles =
        fs::read_dir(directory)?.filter_map(|entry| fs::read_to_string(entry.ok()?.path()).ok());
    let total =
        |profile: String| profile.lines().find_map(|line| line.strip_prefix("totals: ")?.parse().ok());
    let profile = profiles
        .find(|profile| profile.contains("recvmmsg"))
        .context("callgrind has no count for the worker")?;
    fs::write(kept, &profile)?;
    total(profile).context("callgrind's count has no total")
}
