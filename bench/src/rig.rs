//! The test bed: a core and a network namespace each for the server and the load, joined by
//! a veth pair. Without root it falls back to loopback.

use std::cell::Cell;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use nix::sched::{CloneFlags, CpuSet, sched_getaffinity, sched_setaffinity, setns};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::{Pid, Uid};

pub struct Rig {
    /// On the build's disk, since the system's temporary directory may be memory.
    pub scratch: tempfile::TempDir,
    pub short_scratch: tempfile::TempDir,
    pub server_core: usize,
    pub load_core: usize,
    pub server_ip: IpAddr,
    pub load_ip: IpAddr,
    /// The server's and the load's.
    namespaces: Option<[String; 2]>,
    next_port: Cell<u16>,
    allowed_cores: CpuSet,
}

impl Rig {
    /// Moves the calling thread to the load's core and namespace.
    pub fn new() -> anyhow::Result<Self> {
        let allowed_cores = sched_getaffinity(Pid::from_raw(0))?;
        let cores: Vec<usize> =
            (0..CpuSet::count()).filter(|&core| allowed_cores.is_set(core).unwrap_or(false)).collect();
        let [load_core, .., server_core] = cores[..] else { bail!("the benchmarks need two cores") };
        let mut rig = Self {
            scratch: tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?,
            short_scratch: tempfile::tempdir()?,
            server_core,
            load_core,
            server_ip: Ipv4Addr::LOCALHOST.into(),
            load_ip: Ipv4Addr::LOCALHOST.into(),
            namespaces: None,
            next_port: Cell::new(15060),
            allowed_cores,
        };
        if Uid::effective().is_root() {
            rig.enter_namespaces()?;
        }
        pin(&[load_core])?;
        Ok(rig)
    }

    fn enter_namespaces(&mut self) -> anyhow::Result<()> {
        let [server, load] =
            ["server", "load"].map(|role| format!("portway-bench-{}-{role}", std::process::id()));
        self.namespaces = Some([server.clone(), load.clone()]);
        // From the range that RFC 2544 sets aside for benchmarks.
        (self.server_ip, self.load_ip) =
            (Ipv4Addr::new(198, 18, 0, 1).into(), Ipv4Addr::new(198, 18, 0, 2).into());
        let ip = |arguments: String| succeed(Command::new("ip").args(arguments.split(' ')));
        ip(format!("netns add {server}"))?;
        ip(format!("netns add {load}"))?;
        ip(format!("link add wire netns {server} type veth peer name wire netns {load}"))?;
        for (namespace, address) in [(&server, self.server_ip), (&load, self.load_ip)] {
            ip(format!("-n {namespace} address add {address}/24 dev wire"))?;
            ip(format!("-n {namespace} link set wire up"))?;
            ip(format!("-n {namespace} link set lo up"))?;
        }
        Ok(setns(File::open(format!("/run/netns/{load}"))?, CloneFlags::CLONE_NEWNET)?)
    }

    pub fn describe(&self) -> &'static str {
        if self.namespaces.is_some() { "a veth pair" } else { "loopback (run as root for a veth pair)" }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    pub fn next_address(&self) -> SocketAddr {
        SocketAddr::new(self.server_ip, self.next_port.replace(self.next_port.get() + 1))
    }

    /// A command that runs on the server's core, in its namespace.
    pub fn on_server(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("taskset");
        command.args(["-c", &self.server_core.to_string()]);
        if let Some([server, _]) = &self.namespaces {
            command.arg("nsenter").arg(format!("--net=/run/netns/{server}"));
        }
        // So that an interrupted run leaves no server behind.
        command.args(["setpriv", "--pdeathsig", "TERM"]).arg(program);
        command
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        let _ = sched_setaffinity(Pid::from_raw(0), &self.allowed_cores);
        for namespace in self.namespaces.iter().flatten() {
            let _ = Command::new("ip").args(["netns", "delete", namespace]).status();
        }
    }
}

pub fn pin(cores: &[usize]) -> nix::Result<()> {
    let mut set = CpuSet::new();
    cores.iter().try_for_each(|&core| set.set(core))?;
    sched_setaffinity(Pid::from_raw(0), &set)
}

/// Runs a command to its end, and returns its output.
pub fn succeed(command: &mut Command) -> anyhow::Result<String> {
    let output = command.output().with_context(|| format!("cannot run {command:?}"))?;
    ensure!(output.status.success(), "{command:?} failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// A server process, with any that it forks.
pub struct Server {
    pub name: String,
    pub address: SocketAddr,
    /// From being started to its first answer.
    pub start_time: Duration,
    child: Child,
}

impl Server {
    pub fn start(name: &str, address: SocketAddr, command: &mut Command, log: &Path) -> anyhow::Result<Self> {
        let log_file = File::create(log)?;
        let started = Instant::now();
        let child = command
            .process_group(0)
            .stdin(Stdio::null())
            .stdout(log_file.try_clone()?)
            .stderr(log_file)
            .spawn()?;
        let mut server = Self { name: name.to_owned(), address, start_time: Duration::ZERO, child };

        let socket = UdpSocket::bind("0.0.0.0:0")?;
        socket.connect(address)?;
        // With no hops left, a proxy answers it too.
        let via = socket.local_addr()?;
        let invite = format!(
            "INVITE sip:+447000000000@{address} SIP/2.0\r\nVia: SIP/2.0/UDP {via};branch=z9hG4bK1\r\nMax-Forwards: 0\r\nFrom: <sip:a@{via}>;tag=1\r\n\
             To: <sip:b@{address}>\r\nCall-ID: 1\r\nCSeq: 1 INVITE\r\nContent-Length: 0\r\n\r\n"
        );
        socket.set_nonblocking(true)?;
        while socket.recv(&mut [0; 2048]).is_err() {
            let is_running =
                server.child.try_wait()?.is_none() && started.elapsed() < Duration::from_secs(300);
            ensure!(is_running, "{name} did not start:\n{}", fs::read_to_string(log)?);
            let _ = socket.send(invite.as_bytes());
            // Finely at first, and then without flooding a server that is slow to start.
            std::thread::sleep((started.elapsed() / 100).max(Duration::from_micros(200)));
        }
        server.start_time = started.elapsed();
        Ok(server)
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
