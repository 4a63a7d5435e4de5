//! A server under test: starting it, and reading its CPU time and memory.

use std::fs::{self, File};
use std::net::{SocketAddr, UdpSocket};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::ensure;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use crate::rig::Link;
use crate::wire::Wire;

/// A server process, with any that it forks.
pub struct Server {
    pub name: String,
    pub address: SocketAddr,
    pub link: Link,
    /// For one that polls: the nanoseconds so far in which it found nothing.
    pub idle_polling: Option<Box<dyn Fn() -> anyhow::Result<u64> + Sync>>,
    /// For Portway: its counters, which include what it dropped or failed to send.
    pub counters: Option<Box<dyn Fn() -> anyhow::Result<String> + Sync>>,
    /// From being started to its first answer.
    pub start_time: Duration,
    child: Child,
}

impl Server {
    pub fn start(
        name: &str,
        link: Link,
        address: SocketAddr,
        command: &mut Command,
        log: &Path,
    ) -> anyhow::Result<Self> {
        // With no hops left, a proxy answers it too.
        let invite = |via| {
            format!(
                "INVITE sip:+447000000000@{address} SIP/2.0\r\nVia: SIP/2.0/UDP {via};branch=z9hG4bK1\r\nMax-Forwards: 0\r\nFrom: <sip:a@{via}>;tag=1\r\n\
                 To: <sip:b@{address}>\r\nCall-ID: 1\r\nCSeq: 1 INVITE\r\nContent-Length: 0\r\n\r\n"
            )
        };
        Self::start_and_probe(name, link, address, command, log, |via| invite(via).into_bytes())
    }

    /// `probe` makes a message that it will answer, given the address that sends it.
    pub fn start_and_probe(
        name: &str,
        link: Link,
        address: SocketAddr,
        command: &mut Command,
        log: &Path,
        probe: impl Fn(SocketAddr) -> Vec<u8>,
    ) -> anyhow::Result<Self> {
        let started = Instant::now();
        let mut server = Self::spawn(name, link, address, command, File::create(log)?)?;
        let socket = UdpSocket::bind("0.0.0.0:0")?;
        socket.connect(address)?;
        let question = probe(socket.local_addr()?);
        socket.set_nonblocking(true)?;
        while socket.recv(&mut [0; 2048]).is_err() {
            let is_running =
                server.child.try_wait()?.is_none() && started.elapsed() < Duration::from_secs(300);
            ensure!(is_running, "{name} did not start:\n{}", fs::read_to_string(log)?);
            let _ = socket.send(&question);
            // Finely at first, and then without flooding a server that is slow to start.
            std::thread::sleep((started.elapsed() / 100).max(Duration::from_micros(200)));
        }
        server.start_time = started.elapsed();
        Ok(server)
    }

    /// Without waiting for it to answer.
    pub fn spawn(
        name: &str,
        link: Link,
        address: SocketAddr,
        command: &mut Command,
        log: File,
    ) -> anyhow::Result<Self> {
        let child =
            command.process_group(0).stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log).spawn()?;
        Ok(Self {
            name: name.to_owned(),
            address,
            link,
            idle_polling: None,
            counters: None,
            start_time: Duration::ZERO,
            child,
        })
    }

    /// A way to it from this many sources. With AF_XDP at our end the kernel must cut joined datagrams apart before
    /// they cross, as it does for a wire. Between two sockets they would cross a veth pair whole.
    pub fn wire(&self, sources: usize) -> std::io::Result<Wire> {
        match &self.link.interface {
            Some(interface) => Wire::frames(interface, &self.link.load_ips[..sources], self.address),
            None => Wire::udp(None, self.address),
        }
    }

    /// What the link and the server have dropped since it started, to tell where a lost call went.
    pub fn describe_drops(&self) -> String {
        let interface = self.link.interface.as_deref().unwrap_or("lo");
        let at_end = |process: &str| {
            let devices = fs::read_to_string(format!("/proc/{process}/net/dev")).unwrap_or_default();
            let line =
                devices.lines().find_map(|line| line.trim().strip_prefix(interface)?.strip_prefix(':'));
            let column = |at| line.and_then(|line| line.split_whitespace().nth(at)).unwrap_or("?");
            format!("{} in and {} out", column(3), column(11))
        };
        let own = self.counters.as_ref().map(|ask| ask().unwrap_or_else(|error| format!("{error:#}")));
        format!(
            "{interface} has dropped {} at the server, and {} at the generator\n{}",
            at_end(&self.id().to_string()),
            at_end("thread-self"),
            own.unwrap_or_default()
        )
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// The CPU time of all its threads so far. The scheduler charges a softirq to the thread
    /// that it interrupts, unless the kernel has IRQ_TIME_ACCOUNTING; see [`unattributed_softirq`].
    pub fn cpu_time(&self) -> Duration {
        let nanoseconds = |thread: &PathBuf| {
            fs::read_to_string(thread.join("schedstat")).ok()?.split(' ').next()?.parse::<u64>().ok()
        };
        Duration::from_nanos(threads(self.child.id()).iter().filter_map(nanoseconds).sum())
    }

    pub fn user_and_kernel_ticks(&self) -> [u64; 2] {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.id())).unwrap_or_default();
        [11, 12].map(|field| {
            stat.rsplit(") ")
                .next()
                .and_then(|fields| fields.split(' ').nth(field)?.parse().ok())
                .unwrap_or(0)
        })
    }

    /// Proportional set size, which counts shared memory once.
    pub fn memory_bytes(&self) -> u64 {
        let kilobytes = |process: u32| {
            let rollup = fs::read_to_string(format!("/proc/{process}/smaps_rollup")).ok()?;
            rollup
                .lines()
                .find_map(|line| line.strip_prefix("Pss:")?.trim().strip_suffix(" kB")?.parse::<u64>().ok())
        };
        1024 * processes(self.child.id()).into_iter().filter_map(kilobytes).sum::<u64>()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = killpg(Pid::from_raw(self.child.id() as i32), Signal::SIGKILL);
        let _ = self.child.wait();
    }
}

fn threads_of(process: u32) -> Vec<PathBuf> {
    fs::read_dir(format!("/proc/{process}/task"))
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path())
        .collect()
}

/// The members of the process group that `leader` leads.
fn processes(leader: u32) -> Vec<u32> {
    let ids = fs::read_dir("/proc")
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    ids.filter(|&id: &u32| {
        nix::unistd::getpgid(Some(Pid::from_raw(id as i32))) == Ok(Pid::from_raw(leader as i32))
    })
    .collect()
}

fn threads(leader: u32) -> Vec<PathBuf> {
    processes(leader).into_iter().flat_map(threads_of).collect()
}

/// A core's softirq time so far, where the kernel keeps it out of its threads' times; otherwise zero.
pub fn unattributed_softirq(core: usize) -> Duration {
    // Only kernels with IRQ_TIME_ACCOUNTING count any hard interrupt time.
    let ticks = || {
        let stat = fs::read_to_string("/proc/stat").ok()?;
        let line = stat.lines().find_map(|line| line.strip_prefix(&format!("cpu{core} ")))?;
        let columns: Vec<u64> = line.split(' ').filter_map(|column| column.parse().ok()).collect();
        (*columns.get(5)? > 0).then_some(*columns.get(6)?)
    };
    Duration::from_millis(10 * ticks().unwrap_or(0))
}

/// Of all cores so far. Stolen time swamps any latency, so a run must say how much there was.
pub fn stolen_and_all_ticks() -> [u64; 2] {
    let stat = fs::read_to_string("/proc/stat").unwrap_or_default();
    let columns: Vec<u64> =
        stat.split_whitespace().skip(1).take(8).filter_map(|column| column.parse().ok()).collect();
    [columns.get(7).copied().unwrap_or(0), columns.iter().sum()]
}
