//! NATS servers from Debian's package, and routers that form a fleet through them.

use std::net::SocketAddr;
use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::Value;

use super::link::{phone_ip, router_ip};
use super::router::{Process, Router};
use super::{PORTWAY, Ran, Site, link, own_address, wait_for};

pub struct Nats {
    /// Declared first, so that they end before their directory does.
    pub servers: Vec<Option<Process>>,
    pub addresses: Vec<SocketAddr>,
    pub site: Site,
}

pub fn server_program() -> String {
    std::env::var("PORTWAY_NATS_SERVER").unwrap_or("/usr/sbin/nats-server".to_owned())
}

impl Nats {
    pub fn start(count: usize) -> Self {
        let mut nats = Self::with(Site::new(), count, "");
        nats.form_cluster();
        nats
    }

    /// `settings` go into each server's configuration.
    pub fn with(site: Site, count: usize, settings: &str) -> Self {
        let [addresses, routes] = [(); 2].map(|()| (0..count).map(|_| own_address()).collect::<Vec<_>>());
        for (index, (address, route)) in addresses.iter().zip(&routes).enumerate() {
            let all: Vec<String> = routes.iter().map(|route| format!("nats://{route}")).collect();
            let cluster = if count > 1 {
                format!("cluster {{ name: c, listen: \"{route}\", routes: {all:?} }}")
            } else {
                String::new()
            };
            site.write(
                &format!("{index}.conf"),
                format!("server_name: n{index}\nlisten: \"{address}\"\n{cluster}\n{settings}\n"),
            );
        }
        let mut nats = Self { site, addresses, servers: (0..count).map(|_| None).collect() };
        (0..count).for_each(|index| nats.revive(index));
        nats
    }

    pub fn revive(&mut self, index: usize) {
        let arguments = format!("-js -sd store-{index} -c {index}.conf");
        let mut server =
            Process::start(&self.site, self.site.tool(&server_program()).args(arguments.split(' ')));
        server.wait_for_log("Server is ready");
        self.servers[index] = Some(server);
    }

    /// Stops the only server, runs a shell command beside its store, and starts it again.
    pub fn restart_after(&mut self, command: &str) {
        let server = self.servers[0].as_mut().unwrap();
        server.signal(nix::sys::signal::Signal::SIGINT);
        server.wait();
        Ran::of(self.site.tool("sh").args(["-c", command]), b"").ok();
        self.revive(0);
    }

    /// Every server loses its disk, and starts again.
    pub fn wipe(&mut self) {
        self.start_empty();
        self.form_cluster();
    }

    /// Now and then a new cluster leaves out for good a server that came late. It is then begun again.
    fn form_cluster(&mut self) {
        for _ in 0..3 {
            let deadline = Instant::now() + Duration::from_secs(20);
            while Instant::now() < deadline {
                if self.is_one_cluster() {
                    return;
                }
                std::thread::sleep(Duration::from_millis(50));
            }
            self.start_empty();
        }
        panic!("the NATS servers form no cluster");
    }

    fn is_one_cluster(&self) -> bool {
        let trial = serde_json::json!({"name": "trial", "num_replicas": self.servers.len()}).to_string();
        self.servers.len() == 1
            || self.servers.iter().flatten().all(|server| server.log().contains("metadata leader"))
                && self.request("$JS.API.STREAM.CREATE.trial", trial)["error"].is_null()
    }

    fn start_empty(&mut self) {
        self.servers.fill_with(|| None);
        for index in 0..self.servers.len() {
            std::fs::remove_dir_all(self.site.path(&format!("store-{index}"))).unwrap();
            self.revive(index);
        }
    }

    /// A `[fleet]` table, which `keys` end.
    pub fn table(&self, node: &str, keys: &str) -> String {
        let servers: Vec<String> = self.addresses.iter().map(|address| format!("nats://{address}")).collect();
        format!("[fleet]\nservers = {servers:?}\nnode = '{node}'\n{keys}\n")
    }

    /// The answer to one request, over NATS's plain text protocol.
    pub fn request(&self, subject: &str, payload: impl AsRef<[u8]>) -> Value {
        use std::io::{BufRead, BufReader, Write};
        let live = self.servers.iter().position(Option::is_some).unwrap();
        let mut stream = std::net::TcpStream::connect(self.addresses[live]).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        let head = format!(
            "CONNECT {{\"verbose\":false}}\r\nSUB reply 1\r\nPUB {subject} reply {}\r\n",
            payload.as_ref().len()
        );
        stream.write_all(&[head.as_bytes(), payload.as_ref(), b"\r\n"].concat()).unwrap();
        let mut lines =
            BufReader::new(stream).lines().map(Result::unwrap).skip_while(|line| !line.starts_with("MSG"));
        serde_json::from_str(&lines.nth(1).unwrap()).unwrap()
    }

    pub fn log(&self) -> Value {
        self.request("$JS.API.STREAM.INFO.portway_log", "")
    }
}

/// A data directory with a configuration.
pub struct Node {
    pub site: Site,
    /// On a link it is at the routers' end, and otherwise with the phones and NATS.
    is_far: bool,
}

impl Node {
    pub fn new(config: &str) -> Self {
        Self::at(false, config)
    }

    pub fn at(is_far: bool, config: &str) -> Self {
        let node = Self { site: Site::new(), is_far };
        node.configure(config);
        node
    }

    pub fn configure(&self, config: &str) {
        let own = if self.is_far { router_ip(false) } else { phone_ip(false) };
        let peer = format!("[[peer]]\nname = 'phones'\nfrom = ['{}']", phone_ip(false));
        self.site.write(
            "node.toml",
            format!("data = 'data'\nworkers = 1\n{config}\n[sip]\nlisten = ['udp:{own}:0']\n{peer}"),
        );
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = if self.is_far { link::beside_router(PORTWAY) } else { Command::new(PORTWAY) };
        command.current_dir(self.site.path("")).env_remove("NOTIFY_SOCKET").env_remove("INVOCATION_ID");
        command.args(arguments.split_whitespace()).args(["--config", "node.toml"]);
        command
    }

    pub fn run(&self, arguments: &str, stdin: &str) -> Ran {
        Ran::of(&mut self.command(arguments), stdin.as_bytes())
    }

    #[track_caller]
    pub fn publish(&self, arguments: &str, stdin: &str) -> Value {
        self.run(&format!("fleet publish --json {arguments}"), stdin).json().remove(0)
    }

    pub fn serve(&self) -> Router<'_> {
        Router::from_command(&self.site, &mut self.command("serve"))
    }

    /// Waits until `fleet status` shows this many nodes level at `generation` with one digest, and returns that.
    #[track_caller]
    pub fn wait_until_level(&self, count: usize, generation: u64) -> Value {
        wait_for("the fleet to be level", || {
            let ran = self.run("fleet status --json", "");
            let nodes: Vec<Value> = if ran.code == Some(0) { ran.json() } else { Vec::new() };
            let is_level = |node: &&Value| {
                node["state"] == "level" && node["generation"] == generation && node["digest"].is_string()
            };
            let level: Vec<&Value> = nodes.iter().filter(is_level).collect();
            assert!(
                level.iter().all(|node| node["digest"] == level[0]["digest"] && node["lag"] == 0),
                "{nodes:#?}"
            );
            (level.len() == count).then(|| level[0]["digest"].clone())
        })
    }
}
