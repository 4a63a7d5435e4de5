//! The test bed: a core and a network namespace each for the server and the load, joined by
//! a veth pair. Without root it falls back to loopback.

use std::cell::Cell;
use std::ffi::OsStr;
use std::fs::File;
use std::net::{IpAddr, Ipv4Addr};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, bail, ensure};
use nix::sched::{CloneFlags, CpuSet, sched_getaffinity, sched_setaffinity, setns};
use nix::unistd::{Pid, Uid};

/// How many addresses mixed traffic comes from.
const PEERS: u8 = 16;

/// The way between the load and a server.
#[derive(Clone, Debug)]
pub struct Link {
    /// The name of both ends of the veth pair; `None` on loopback.
    pub interface: Option<String>,
    pub server_ip: IpAddr,
    pub load_ips: Vec<IpAddr>,
}

impl Link {
    pub fn loopback() -> Self {
        Self {
            interface: None,
            server_ip: Ipv4Addr::LOCALHOST.into(),
            load_ips: vec![Ipv4Addr::LOCALHOST.into()],
        }
    }
}

pub struct Rig {
    /// On the build's disk, since the system's temporary directory may be memory.
    pub scratch: tempfile::TempDir,
    pub short_scratch: tempfile::TempDir,
    pub server_core: usize,
    pub load_core: usize,
    /// The one that servers share unless they need their own.
    pub link: Link,
    /// The server's and the load's.
    namespaces: Option<[String; 2]>,
    links: Cell<u8>,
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
            link: Link::loopback(),
            links: Cell::new(0),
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
        for namespace in [&server, &load] {
            ip(format!("netns add {namespace}"))?;
            ip(format!("-n {namespace} link set lo up"))?;
        }
        self.link = self.new_link()?;
        Ok(setns(File::open(format!("/run/netns/{load}"))?, CloneFlags::CLONE_NEWNET)?)
    }

    pub fn new_link(&self) -> anyhow::Result<Link> {
        let [server, load] = self.namespaces.as_ref().context("a link of its own needs root")?;
        let number = self.links.replace(self.links.get() + 1);
        // From the range that RFC 2544 sets aside for benchmarks.
        let (name, host) = (format!("wire{number}"), |host| IpAddr::from([198, 18, number, host]));
        let (server_ip, load_ips): (_, Vec<_>) = (host(1), (2..2 + PEERS).map(host).collect());
        ip(format!("link add {name} netns {server} type veth peer name {name} netns {load}"))?;
        for (namespace, addresses) in [(server, &[server_ip][..]), (load, &load_ips)] {
            addresses
                .iter()
                .try_for_each(|address| ip(format!("-n {namespace} address add {address}/24 dev {name}")))?;
            ip(format!("-n {namespace} link set {name} up"))?;
        }
        Ok(Link { interface: Some(name), server_ip, load_ips })
    }

    pub fn has_namespaces(&self) -> bool {
        self.namespaces.is_some()
    }

    pub fn describe(&self) -> &'static str {
        if self.namespaces.is_some() { "a veth pair" } else { "loopback (run as root for a veth pair)" }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    pub fn next_port(&self) -> u16 {
        self.next_port.replace(self.next_port.get() + 1)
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

    /// The same for Kamailio or Knot: Debian 13's, or without root this host's own.
    pub fn peer_on_server(&self, program: &str) -> Command {
        if !self.has_namespaces() {
            return self.on_server(system_program(program));
        }
        let mut command = self.on_server(Path::new(env!("CARGO_MANIFEST_DIR")).join("tools/in-debian"));
        command.args(["trixie", "kamailio kamailio-sqlite-modules knot", program]);
        command
    }

    /// Its name and version, such as `Kamailio 6.0.1`. The first call installs it.
    pub fn peer_name(&self, name: &str, program: &str) -> anyhow::Result<String> {
        let said = succeed(self.peer_on_server(program).arg("-V"))?;
        let version =
            said.split_whitespace().find(|word| word.starts_with(|first: char| first.is_ascii_digit()));
        Ok(format!("{name} {}", version.unwrap_or_default()))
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

fn ip(arguments: String) -> anyhow::Result<()> {
    succeed(Command::new("ip").args(arguments.split(' '))).map(drop)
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

/// Debian keeps these outside an ordinary user's PATH.
pub fn system_program(name: &str) -> PathBuf {
    Some(Path::new("/usr/sbin").join(name)).filter(|path| path.exists()).unwrap_or_else(|| name.into())
}
