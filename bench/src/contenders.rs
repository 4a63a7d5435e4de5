//! Loads and starts the servers that are compared.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::rig::{Rig, Server, succeed};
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

/// `settings` goes into the configuration's `[sip]` table, and may open further tables.
pub fn portway(rig: &Rig, name: &str, data: &Path, io: &str, settings: &str) -> anyhow::Result<Server> {
    portway_from(Path::new(PORTWAY), &["udp"], rig, name, data, io, settings)
}

pub fn portway_from(
    program: &Path,
    transports: &[&str],
    rig: &Rig,
    name: &str,
    data: &Path,
    io: &str,
    settings: &str,
) -> anyhow::Result<Server> {
    let address = rig.next_address();
    let listen: Vec<String> = transports.iter().map(|transport| format!("{transport}:{address}")).collect();
    let config = rig.path(&format!("portway-{}.toml", address.port()));
    let peer = format!("[[peer]]\nname = \"load\"\nfrom = [\"{}\"]", rig.load_ip);
    fs::write(
        &config,
        format!(
            "data = {data:?}\nworkers = 1\nio = {io:?}\n[sip]\nlisten = {listen:?}\n{settings}\n{peer}\n"
        ),
    )?;
    Server::start(
        name,
        address,
        rig.on_server(program).arg("serve").arg("--config").arg(&config),
        &config.with_extension("log"),
    )
}

pub fn floor(rig: &Rig, name: &str, flags: &[&str]) -> anyhow::Result<Server> {
    let address = rig.next_address();
    let mut command = rig.on_server(std::env::current_exe()?);
    Server::start(
        name,
        address,
        command.args(["floor", &address.to_string()]).args(flags),
        &rig.path("floor.log"),
    )
}

/// Kamailio's SQLite database.
pub struct KamailioData {
    pub directory: PathBuf,
    rows: u64,
}

impl KamailioData {
    pub fn new(rig: &Rig, table: Generated) -> anyhow::Result<Self> {
        // In the system's temporary directory, since its control socket needs a short path.
        let directory = rig.short_scratch.path().join(format!("kamailio-{}", rig.next_address().port()));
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

    fn run_sql(&self, statements: &[&str]) -> anyhow::Result<()> {
        succeed(Command::new("sqlite3").current_dir(&self.directory).arg("ported.db").args(statements))
            .map(drop)
    }

    pub fn rpc_socket(&self) -> String {
        format!("unix:{}/ctl", self.directory.display())
    }

    pub fn start(&self, rig: &Rig, config: &str, defines: &[&str]) -> anyhow::Result<Server> {
        let address = rig.next_address();
        let mut command = rig.on_server(system_program("kamailio"));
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
        Server::start("Kamailio", address, &mut command, &self.directory.join("log"))
    }
}

/// Debian keeps these outside an ordinary user's PATH.
pub fn system_program(name: &str) -> PathBuf {
    Some(Path::new("/usr/sbin").join(name)).filter(|path| path.exists()).unwrap_or_else(|| name.into())
}
