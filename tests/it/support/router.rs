//! The real binary, serving.

use std::fs::File;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};

use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;
use serde_json::Value;

use super::sip::Phone;
use super::{Site, wait_for};

/// A child that leads its own process group, and takes the group with it when dropped.
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    pub fn start(site: &Site, command: &mut Command) -> Self {
        static SERIAL: AtomicU32 = AtomicU32::new(0);
        let log = site.path(&format!("process-{}.log", SERIAL.fetch_add(1, Ordering::Relaxed)));
        let file = File::create(&log).unwrap();
        std::os::unix::process::CommandExt::process_group(command, 0);
        let spawned = command.stdin(Stdio::null()).stdout(file.try_clone().unwrap()).stderr(file).spawn();
        Self {
            child: spawned
                .unwrap_or_else(|error| panic!("{command:?}: {error}; tools/test installs what is needed")),
            log,
        }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.log).unwrap()).into_owned()
    }

    #[track_caller]
    pub fn wait_for_log(&mut self, needle: &str) -> String {
        wait_for(needle, || {
            let has_ended = self.has_ended();
            let log = self.log();
            assert!(!has_ended || log.contains(needle), "it ended without saying {needle:?}:\n{log}");
            log.contains(needle).then_some(log)
        })
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.id() as i32), signal).unwrap();
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_for("the process to end", || self.child.try_wait().unwrap())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if !self.has_ended() {
            let _ = killpg(Pid::from_raw(self.id() as i32), Signal::SIGKILL);
            let _ = self.child.wait();
        }
        if std::thread::panicking() {
            eprintln!("--- {}\n{}", self.log.display(), self.log());
        }
    }
}

pub struct Router<'a> {
    site: &'a Site,
    pub process: Process,
    pub addresses: Vec<SocketAddr>,
}

impl<'a> Router<'a> {
    /// On a free loopback port with one worker, unless the arguments say otherwise.
    pub fn start(site: &'a Site, arguments: &[&str]) -> Self {
        let defaults = [["--listen", "udp:127.0.0.1:0"], ["--workers", "1"]];
        let defaults = defaults.into_iter().filter(|[flag, _]| !arguments.contains(flag)).flatten();
        let arguments: Vec<&str> =
            ["serve"].into_iter().chain(defaults).chain(arguments.iter().copied()).collect();
        Self::from_command(site, &mut site.command(&arguments))
    }

    pub fn from_command(site: &'a Site, command: &mut Command) -> Self {
        let mut process = Process::start(site, command);
        let log = process.wait_for_log(" worker(s)\n");
        let listed = log.split_once("listening on ").unwrap().1.split_once(" with ").unwrap().0;
        let addresses =
            listed.split(", ").map(|listener| listener.split_once(':').unwrap().1.parse().unwrap()).collect();
        Self { site, process, addresses }
    }

    pub fn address(&self) -> SocketAddr {
        self.addresses[0]
    }

    pub fn phone(&self) -> Phone {
        Phone::new(self.address())
    }

    pub fn status(&self) -> Value {
        self.site.run(&["status", "--json"]).json().remove(0)
    }

    #[track_caller]
    pub fn wait_for_count(&self, group: &str, name: &str, count: u64) {
        wait_for(&format!("{name} to reach {count}"), || (self.status()[group][name] == count).then_some(()));
    }

    /// Its message.
    #[track_caller]
    pub fn wait_for_alarm(&self, name: &str) -> String {
        wait_for(name, || Some(self.status()["alarms"][name].as_str()?.to_owned()))
    }

    #[track_caller]
    pub fn wait_for_no_alarm(&self) {
        wait_for("the alarms to end", || self.status()["alarms"].as_object()?.is_empty().then_some(()));
    }

    /// A figure from /proc, such as `VmRSS` in kilobytes.
    pub fn process_figure(&self, name: &str) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.process.id())).unwrap();
        status
            .lines()
            .find_map(|line| {
                line.strip_prefix(name)?.strip_prefix(':')?.split_whitespace().next()?.parse().ok()
            })
            .unwrap()
    }
}
