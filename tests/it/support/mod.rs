//! What the tests share: a scratch directory with the real binary, a running router, and the engine in-process.

pub mod calls;
pub mod engine;
pub mod link;
pub mod nats;
pub mod peers;
pub mod relay;
pub mod router;
pub mod routes;
pub mod sip;
pub mod tables;
pub mod web;

// The benchmarks' load generator, which checks every answer.
#[allow(dead_code)]
#[path = "../../../bench/src"]
pub mod generator {
    pub mod calls;
    pub mod frames;
    pub mod load;
    pub mod messages;
    pub mod table;
    pub mod wire;
}

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;

pub const PORTWAY: &str = env!("CARGO_BIN_EXE_portway");

pub const SAMPLE: &str = "number,rn\n+447700900123,+447992000\n+441632960123,500456\n";

pub fn project_file(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(name)
}

/// Goes past the test harness's capture, so that a skip is always seen.
fn say_skipped(reason: &str) {
    let test = std::thread::current().name().unwrap_or("a test").to_owned();
    std::io::stderr().write_all(format!("SKIPPED {test}: {reason}\n").as_bytes()).unwrap();
}

pub fn corpus(name: &str) -> Option<PathBuf> {
    let corpus = std::env::var_os("PORTWAY_CORPUS").map(|corpus| Path::new(&corpus).join(name));
    if corpus.is_none() {
        say_skipped("PORTWAY_CORPUS is not set");
    }
    corpus
}

pub fn is_root() -> bool {
    let is_root = nix::unistd::Uid::effective().is_root();
    if !is_root {
        assert!(std::env::var_os("CI").is_none(), "this test needs root, and must not be skipped under CI");
        say_skipped("it needs root");
    }
    is_root
}

#[track_caller]
pub fn wait_for<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(60);
    loop {
        if let Some(found) = check() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// An address of the phones that no other test uses, for a program that must be told its port.
pub fn own_address() -> std::net::SocketAddr {
    static SERIAL: std::sync::atomic::AtomicU16 = std::sync::atomic::AtomicU16::new(0);
    // Below the range that the kernel hands out, so that it stays free until it is used.
    let candidate = || {
        10_000
            + (std::process::id() % 100) as u16 * 200
            + SERIAL.fetch_add(1, std::sync::atomic::Ordering::Relaxed)
    };
    let is_free = |address: &std::net::SocketAddr| {
        std::net::UdpSocket::bind(address).is_ok() && std::net::TcpListener::bind(address).is_ok()
    };
    std::iter::repeat_with(|| (link::phone_ip(false), candidate()).into()).find(is_free).unwrap()
}

#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    pub fn of(command: &mut Command, stdin: &[u8]) -> Self {
        let spawned = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child = spawned
            .unwrap_or_else(|error| panic!("{command:?}: {error}; tools/test installs what is needed"));
        let mut input = child.stdin.take().unwrap();
        let output = std::thread::scope(|scope| {
            scope.spawn(move || input.write_all(stdin));
            child.wait_with_output().unwrap()
        });
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self { code: output.status.code(), stdout: text(&output.stdout), stderr: text(&output.stderr) }
    }

    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{self:#?}");
        self.stdout
    }

    #[track_caller]
    pub fn json(self) -> Vec<Value> {
        self.ok().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// Exit status 1, with each of `needles` on standard error.
    #[track_caller]
    pub fn refused(self, needles: &[&str]) -> String {
        assert_eq!(self.code, Some(1), "{self:#?}");
        for needle in needles {
            assert!(self.stderr.contains(needle), "no {needle:?} in: {}", self.stderr);
        }
        self.stderr
    }
}

/// A scratch directory that commands run in, with the data in `data/`.
pub struct Site(tempfile::TempDir);

impl Site {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn with_table(csv: &str) -> Self {
        let site = Self::new();
        site.feed(&["build", "-"], csv).ok();
        site
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) -> PathBuf {
        let is_linked_config = link::is_linked() && name == "portway.toml";
        let completed =
            is_linked_config.then(|| link::complete_config(&String::from_utf8_lossy(bytes.as_ref())));
        std::fs::write(self.path(name), completed.as_ref().map_or(bytes.as_ref(), String::as_bytes)).unwrap();
        self.path(name)
    }

    /// `program`, run in the directory.
    pub fn tool(&self, program: &str) -> Command {
        self.inside(Command::new(program))
    }

    fn inside(&self, mut command: Command) -> Command {
        command.current_dir(self.0.path()).env_remove("NOTIFY_SOCKET").env_remove("INVOCATION_ID");
        command
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = self.inside(link::beside_router(PORTWAY));
        command
            .args(arguments.iter().map(|argument| link::place_listener(argument)))
            .args(["--data", "data"]);
        if link::is_linked() && arguments.contains(&"serve") && !arguments.contains(&"--config") {
            command.arg("--config").arg(self.write("portway.toml", ""));
        }
        command
    }

    pub fn run(&self, arguments: &[&str]) -> Ran {
        self.feed(arguments, "")
    }

    pub fn feed(&self, arguments: &[&str], stdin: impl AsRef<[u8]>) -> Ran {
        Ran::of(&mut self.command(arguments), stdin.as_ref())
    }

    #[track_caller]
    pub fn apply(&self, csv: &str) -> Value {
        self.feed(&["apply", "--json", "-"], csv).json().remove(0)
    }

    #[track_caller]
    pub fn lookup(&self, number: &str) -> Value {
        self.run(&["lookup", number]).json().remove(0)
    }

    /// The rows of a dump, without their trailing empty columns.
    #[track_caller]
    pub fn rows(&self) -> Vec<String> {
        self.run(&["dump"]).ok().lines().skip(1).map(|row| row.trim_end_matches(',').to_owned()).collect()
    }

    /// Makes `ca.pem`, and for each name `NAME.pem` and `NAME.key`, good for both ends of the link and `NAME.test`.
    pub fn make_certificates(&self, names: &[&str]) {
        for name in ["ca"].iter().chain(names) {
            let signer = format!(
                "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:{},IP:{},DNS:{name}.test",
                link::router_ip(false),
                link::phone_ip(false)
            );
            let signer = if *name == "ca" { "" } else { &signer };
            let arguments = format!(
                "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} -keyout {name}.key -out {name}.pem {signer}"
            );
            Ran::of(self.tool("openssl").args(arguments.split_whitespace()), b"").ok();
        }
    }

    /// The names in a directory, sorted.
    pub fn list(&self, directory: &str) -> Vec<String> {
        let entries = std::fs::read_dir(self.path(directory)).unwrap();
        let mut names: Vec<String> =
            entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    /// Puts other content under the name of a file that the store has made read-only.
    pub fn tamper(&self, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = std::fs::read(self.path(name)).unwrap();
        change(&mut bytes);
        std::fs::remove_file(self.path(name)).unwrap();
        self.write(name, bytes);
    }
}
