//! A scheme's networks, running. Network N has its router at 127.0.N.1, its caller at 127.0.N.2, and the
//! phones that answer at 127.0.N.3.

use std::fs::File;
use std::net::{IpAddr, Ipv4Addr};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use nix::sched::{CloneFlags, unshare};
use portway::config::Config;

use super::capture::{Capture, Seen};
use super::ladder::{self, Names};
use super::scheme::{Network, Scheme, Step, project_file};

const PATIENCE: Duration = Duration::from_secs(30);

pub struct Networks<'a> {
    scheme: &'a Scheme,
    portway: PathBuf,
    children: Vec<Child>,
    scratch: tempfile::TempDir,
    capture: Capture,
    names: Names,
}

pub struct Observed {
    pub text: String,
    /// To compare with what the step expects.
    pub path: Vec<String>,
}

impl<'a> Networks<'a> {
    /// Moves the calling thread to a new network namespace, so that the examples' addresses are free and
    /// nothing can leave it.
    pub fn start(scheme: &'a Scheme, portway: &Path) -> anyhow::Result<Self> {
        unshare(CloneFlags::CLONE_NEWNET).context("the lab needs root, or a user namespace")?;
        output_of(Command::new("ip").args(["link", "set", "lo", "up"]))?;
        let (scratch, capture) = (tempfile::tempdir()?, Capture::start()?);
        let mut networks = Self {
            scheme,
            portway: portway.to_owned(),
            children: Vec::new(),
            scratch,
            capture,
            names: Names::new(),
        };
        scheme.networks.iter().try_for_each(|network| networks.start_one(network))?;
        Ok(networks)
    }

    fn start_one(&mut self, network: &Network) -> anyhow::Result<()> {
        let config = Config::load(&self.scheme.directory.join(&network.config))?;
        let listeners = config
            .startup
            .listen
            .iter()
            .map(|listener| listener.1)
            .chain(config.startup.enum_listen.iter().copied());
        let Some(IpAddr::V4(router)) = listeners.map(|address| address.ip()).next() else {
            bail!("{} must listen on 127.0.N.1", network.config)
        };
        let (name, phones) = (&network.name, host(router, 3));
        self.names.extend([
            (router, name.clone()),
            (host(router, 2), "caller".to_owned()),
            (phones, format!("{name} phone")),
        ]);

        for (at, arguments) in network.tables.iter().enumerate() {
            output_of(
                &mut self
                    .portway(network, &format!("{} {arguments}", if at == 0 { "build" } else { "apply" })),
            )?;
        }
        let log = self.spawn(name, self.portway(network, "serve --workers 1"))?;
        wait_for(&log, || std::fs::read_to_string(&log).is_ok_and(|log| log.contains("listening on")))?;
        let mut targets = config.policy.peers.iter().flat_map(|peer| &peer.to);
        if targets.any(|target| target.address().is_some_and(|address| address.ip() == phones)) {
            let log = self.spawn(&format!("{name} phone"), self.sipp("phone", phones))?;
            let bound = format!("{:08X}:13C4", u32::from_ne_bytes(phones.octets()));
            wait_for(&log, || {
                std::fs::read_to_string("/proc/thread-self/net/udp")
                    .is_ok_and(|sockets| sockets.contains(&bound))
            })?;
        }
        Ok(())
    }

    pub fn take(&self, step: &Step) -> anyhow::Result<Observed> {
        match (&step.dial, &step.command) {
            (Some(dial), None) => {
                let caller = step.caller.as_ref().unwrap_or(&self.scheme.caller);
                let messages = self.call(&step.at, std::slice::from_ref(dial), caller, step.message)?;
                Ok(Observed {
                    text: ladder::ladder(&messages, &self.names),
                    path: ladder::path(&messages, &self.names),
                })
            }
            (None, Some(command)) => {
                let (network, started) =
                    (self.scheme.networks.iter().find(|network| network.name == step.at), Instant::now());
                loop {
                    let output =
                        output_of(&mut self.portway(network.context("the step names no network")?, command))?;
                    let path: Vec<String> =
                        step.expect.iter().filter(|text| output.contains(*text)).cloned().collect();
                    if path == step.expect || started.elapsed() > PATIENCE / 3 {
                        return Ok(Observed {
                            text: format!("{}$ portway {command}\n{}", step.at, output.trim_end()),
                            path,
                        });
                    }
                    std::thread::sleep(Duration::from_millis(50));
                }
            }
            _ => bail!("a step has either `dial` or `command`"),
        }
    }

    /// Has a subscriber of `network` call each number in turn, and returns every message that passed.
    pub fn call(
        &self,
        network: &str,
        numbers: &[String],
        caller: &str,
        is_message: bool,
    ) -> anyhow::Result<Vec<Seen>> {
        let router = *self
            .names
            .iter()
            .find(|known| known.1 == network)
            .with_context(|| format!("no network is named {network:?}"))?
            .0;
        let is_uri = numbers.iter().all(|number| number.contains(':'));
        let [head, tail] = if is_uri {
            [""; 2].map(str::to_owned)
        } else {
            ["sip:".to_owned(), format!("@{router}:5060;user=phone")]
        };
        let injection = self.scratch.path().join("numbers.csv");
        std::fs::write(&injection, format!("SEQUENTIAL\n{}\n", numbers.join("\n")))?;
        let mut sipp = self.sipp(if is_message { "message" } else { "caller" }, host(router, 2));
        sipp.args(["-key", "head", &head, "-key", "tail", &tail, "-key", "caller", caller, "-inf"])
            .arg(injection);
        sipp.args([
            "-m",
            &numbers.len().to_string(),
            "-l",
            "1",
            "-r",
            "500",
            "-timeout",
            "30",
            "-timeout_error",
            &format!("{router}:5060"),
        ]);
        let placed = output_of(&mut sipp);
        let messages = self.capture.take()?;
        placed.with_context(|| ladder::ladder(&messages, &self.names)).map(|_| messages)
    }

    fn portway(&self, network: &Network, arguments: &str) -> Command {
        let mut command = Command::new(&self.portway);
        command
            .current_dir(&self.scheme.directory)
            .args(arguments.split(' '))
            .args(["--config", &network.config]);
        command.arg("--data").arg(self.scratch.path().join(&network.name)).env_remove("NOTIFY_SOCKET");
        command
    }

    fn sipp(&self, scenario: &str, address: Ipv4Addr) -> Command {
        let mut sipp = Command::new("sipp");
        sipp.current_dir(self.scratch.path())
            .arg("-sf")
            .arg(project_file(&format!("lab/sipp/{scenario}.xml")));
        sipp.args([
            "-i",
            &address.to_string(),
            "-p",
            "5060",
            "-bind_local",
            "-ci",
            &address.to_string(),
            "-nostdin",
        ]);
        sipp
    }

    /// Returns the path of its log.
    fn spawn(&mut self, name: &str, command: Command) -> anyhow::Result<PathBuf> {
        let log = self.scratch.path().join(format!("{name}.log"));
        let (file, mut guarded) = (File::create(&log)?, Command::new("setpriv"));
        // So that an interrupted lab leaves nothing running.
        guarded
            .args(["--pdeathsig", "KILL"])
            .arg(command.get_program())
            .args(command.get_args())
            .env_remove("NOTIFY_SOCKET");
        guarded.current_dir(command.get_current_dir().unwrap_or(self.scratch.path()));
        self.children.push(guarded.stdin(Stdio::null()).stdout(file.try_clone()?).stderr(file).spawn()?);
        Ok(log)
    }
}

impl Drop for Networks<'_> {
    fn drop(&mut self) {
        for child in &mut self.children {
            let _ = child.kill().and_then(|()| child.wait());
        }
    }
}

fn host(router: Ipv4Addr, last: u8) -> Ipv4Addr {
    Ipv4Addr::from_bits(router.to_bits() & !0xff | u32::from(last))
}

fn output_of(command: &mut Command) -> anyhow::Result<String> {
    let output = command.output().with_context(|| format!("cannot run {command:?}"))?;
    ensure!(output.status.success(), "{command:?} failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

fn wait_for(log: &Path, is_ready: impl Fn() -> bool) -> anyhow::Result<()> {
    let started = Instant::now();
    while !is_ready() {
        ensure!(started.elapsed() < PATIENCE, "it did not start:\n{}", std::fs::read_to_string(log)?);
        std::thread::sleep(Duration::from_millis(5));
    }
    Ok(())
}
