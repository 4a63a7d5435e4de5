//! Loads and starts the servers that are compared.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::net::{IpAddr, SocketAddr};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Context;
use portway::io::Backend;
use portway::router::Routers;
use portway::watch::Status;

use crate::rig::{Link, Rig, succeed};
use crate::server::Server;
use crate::table::Generated;

pub const PORTWAY: &str = env!("CARGO_BIN_EXE_portway");

pub fn bench_file(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("bench").join(name)
}

pub fn portway_on(data: &Path, command: &str) -> Command {
    let mut portway = Command::new(PORTWAY);
    portway.arg(command).arg("--data").arg(data);
    portway
}

/// The table as a CSV file, written once.
pub fn csv(rig: &Rig, table: Generated) -> anyhow::Result<PathBuf> {
    let path = rig.path(&format!("table-{}.csv", table.ported));
    if !path.exists() {
        table.write_csv(File::create(&path)?)?;
    }
    Ok(path)
}

/// A new data directory that holds the table.
pub fn data_directory(rig: &Rig, table: Generated) -> anyhow::Result<PathBuf> {
    let data = tempfile::tempdir_in(rig.scratch.path())?.keep();
    succeed(portway_on(&data, "build").arg(csv(rig, table)?))?;
    Ok(data)
}

/// How a server gets its packets.
#[derive(Clone, Copy, Debug)]
pub struct Setup<'a> {
    pub name: &'static str,
    pub io: Backend,
    pub busy_poll_us: u64,
    pub workers: usize,
    /// Top-level keys for the configuration.
    pub keys: &'a str,
}

impl<'a> Setup<'a> {
    pub const URING: Self =
        Self { name: "io_uring", io: Backend::Uring, busy_poll_us: 0, workers: 1, keys: "" };
    pub const SOCKET: Self = Self { name: "recvmmsg", io: Backend::Socket, ..Self::URING };
    pub const XDP: Self = Self { name: "AF_XDP", io: Backend::Xdp, ..Self::URING };
    /// Long enough never to sleep in a round, and short enough to leave the core to the next contender.
    pub const XDP_POLLING: Self = Self { name: "AF_XDP, polling", busy_poll_us: 2000, ..Self::XDP };

    /// An XDP program would slow every other server on its link.
    fn link(self, rig: &Rig) -> anyhow::Result<Link> {
        if self.io == Backend::Xdp { rig.new_link() } else { Ok(rig.link.clone()) }
    }
}

/// Leaves out AF_XDP where there is no link for it.
pub fn able_to_run<const N: usize>(rig: &Rig, setups: [Setup<'static>; N]) -> Vec<Setup<'static>> {
    setups.into_iter().filter(|setup| rig.has_namespaces() || setup.io != Backend::Xdp).collect()
}

pub fn portway_with(rig: &Rig, setup: Setup, data: &Path) -> anyhow::Result<Server> {
    portway_from(Path::new(PORTWAY), &["udp"], rig, setup, data, "")
}

/// `settings` goes into the configuration's `[sip]` table, and may open further tables. In it `{load_ip}` and
/// `{server_ip}` stand for the link's addresses.
pub fn portway_from(
    program: &Path,
    transports: &[&str],
    rig: &Rig,
    setup: Setup,
    data: &Path,
    settings: &str,
) -> anyhow::Result<Server> {
    let link = setup.link(rig)?;
    let address = SocketAddr::new(link.server_ip, rig.next_port());
    let listen: Vec<String> = transports.iter().map(|transport| format!("{transport}:{address}")).collect();
    let config = rig.path(&format!("portway-{}.toml", address.port()));
    let peer = format!(
        "[[peer]]\nname = \"load\"\nfrom = {:?}",
        link.load_ips.iter().map(IpAddr::to_string).collect::<Vec<_>>()
    );
    // Each only where it is needed, so that an older build can be compared.
    let polling = if setup.busy_poll_us > 0 {
        format!("busy_poll = \"{}us\"\n", setup.busy_poll_us)
    } else {
        String::new()
    };
    let xdp = link
        .interface
        .iter()
        .filter(|_| setup.io == Backend::Xdp)
        .map(|name| format!("[xdp]\ninterfaces = [{name:?}]\n"))
        .collect::<String>();
    let settings = settings
        .replace("{load_ip}", &link.load_ips[0].to_string())
        .replace("{server_ip}", &link.server_ip.to_string());
    fs::write(
        &config,
        format!(
            "data = {data:?}\nworkers = {}\nio = {:?}\n{polling}{}\n{xdp}[sip]\nlisten = {listen:?}\n{settings}\n{peer}\n",
            setup.workers,
            setup.io.name(),
            setup.keys
        ),
    )?;
    let mut command = rig.on_server(program);
    let mut server = Server::start(
        &format!("Portway, {}", setup.name),
        link,
        address,
        command.arg("serve").arg("--config").arg(&config),
        &config.with_extension("log"),
    )?;
    let (data, id) = (data.to_owned(), server.id());
    let status = move || {
        let all = Routers::of(&data).ask::<Status>(portway::router::Command::Status)?;
        all.into_iter().find(|status| status.pid == id).context("the router has gone")
    };
    let idle_ns = {
        let status = status.clone();
        move || Ok(status()?.totals["datapath"]["idle_polling_ns"])
    };
    server.idle_polling = (setup.busy_poll_us > 0).then(|| Box::new(idle_ns) as _);
    server.counters = Some(Box::new(move || Ok(status()?.summary().join("\n"))));
    Ok(server)
}

pub fn floor(rig: &Rig, setup: Setup, is_plain: bool) -> anyhow::Result<Server> {
    let link = setup.link(rig)?;
    let address = SocketAddr::new(link.server_ip, rig.next_port());
    let report = rig.short_scratch.path().join(format!("floor-{}", address.port()));
    let mut command = rig.on_server(std::env::current_exe()?);
    command.args([
        "floor",
        &address.to_string(),
        "--io",
        setup.io.name(),
        "--busy-poll-us",
        &setup.busy_poll_us.to_string(),
    ]);
    command.arg("--report").arg(&report).args(is_plain.then_some("--plain"));
    command.args(link.interface.iter().flat_map(|name| ["--interface", name]));
    let name = format!("floor, {}{}", setup.name, if is_plain { ", plain" } else { "" });
    let mut server = Server::start(&name, link, address, &mut command, &rig.path("floor.log"))?;
    let idle_ns = move || Ok(std::io::read_to_string(UnixStream::connect(&report)?)?.parse::<u64>()?);
    server.idle_polling = (setup.busy_poll_us > 0).then(|| Box::new(idle_ns) as _);
    Ok(server)
}

/// Kamailio's SQLite database.
pub struct KamailioData {
    pub directory: PathBuf,
    rows: u64,
}

impl KamailioData {
    pub fn new(rig: &Rig, table: Generated) -> anyhow::Result<Self> {
        // In the system's temporary directory, since its control socket needs a short path.
        let directory = rig.short_scratch.path().join(format!("kamailio-{}", rig.next_port()));
        fs::create_dir(&directory)?;
        let data = Self { directory, rows: table.ported };
        data.run_sql(&[
            "create table version (table_name text, table_version int); insert into version values ('ported', 1)",
            "create table ported (tprefix varchar(32) primary key, tvalue varchar(128)) without rowid",
        ])?;
        let mut rows: Vec<_> = table.rows().collect();
        rows.sort_unstable();
        data.set(rows.into_iter())?;
        Ok(data)
    }

    pub fn set(&self, rows: impl Iterator<Item = (u64, u64)>) -> anyhow::Result<()> {
        let mut file = BufWriter::new(File::create(self.directory.join("rows"))?);
        for (number, rn) in rows {
            writeln!(file, "{number}|+{rn}")?;
        }
        file.flush()?;
        self.run_sql(&[
            "create temp table new (n text, v text)",
            ".import rows new",
            "insert or replace into ported select * from new",
        ])
    }

    /// A further table for `mtree`, of prefixes and their values.
    pub fn add_tree(&mut self, name: &str, rows: impl Iterator<Item = (u64, String)>) -> anyhow::Result<()> {
        let mut file = BufWriter::new(File::create(self.directory.join("rows"))?);
        for (prefix, value) in rows {
            writeln!(file, "{prefix}|{value}")?;
            self.rows += 1;
        }
        file.flush()?;
        self.run_sql(&[
            &format!("insert into version values ('{name}', 1)"),
            &format!(
                "create table {name} (tprefix varchar(32) primary key, tvalue varchar(128)) without rowid"
            ),
            &format!(".import rows {name}"),
        ])
    }

    fn run_sql(&self, statements: &[&str]) -> anyhow::Result<()> {
        succeed(Command::new("sqlite3").current_dir(&self.directory).arg("ported.db").args(statements))
            .map(drop)
    }

    pub fn rpc_socket(&self) -> String {
        format!("unix:{}/ctl", self.directory.display())
    }

    pub fn start(&self, rig: &Rig, config: &str, defines: &[&str]) -> anyhow::Result<Server> {
        let address = SocketAddr::new(rig.link.server_ip, rig.next_port());
        let mut command = rig.peer_on_server("kamailio");
        // Debian's default allocator is much slower than TLSF, and would be no fair peer.
        // SQLite's result passes through private memory. Shared memory holds two trees during a reload, and
        // some 30 kB for each call of the last five seconds.
        let [shared, private] = [(6000, 500), (512, 400)]
            .map(|(base, bytes_a_row)| (base + self.rows * bytes_a_row / 1_000_000).to_string());
        command.args(["-DD", "-E", "-x", "tlsf", "-X", "tlsf", "-m", &shared, "-M", &private]);
        command
            .arg("-f")
            .arg(bench_file(config))
            .arg("-Y")
            .arg(&self.directory)
            .args(["-l", &format!("udp:{address}")]);
        command.args(["-A", &format!("DB_URL=\"sqlite://{}/ported.db\"", self.directory.display())]);
        command.args(["-A", &format!("RPC_SOCKET=\"{}\"", self.rpc_socket())]);
        command.args(defines.iter().flat_map(|define| ["-A", define]));
        if defines.contains(&"WITH_TCP") {
            command.args(["-l", &format!("tcp:{address}")]);
        }
        Server::start(
            &rig.peer_name("Kamailio", "kamailio")?,
            rig.link.clone(),
            address,
            &mut command,
            &self.directory.join("log"),
        )
    }
}
