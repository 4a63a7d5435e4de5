//! Portway's benchmarks, and the tools that they are made of. docs/performance.md has the method.

mod building;
mod calls;
mod contenders;
mod floor;
mod load;
mod measure;
mod messages;
mod porting;
mod proxying;
mod redirect;
mod rig;
mod table;
mod wire;

use std::io::stdout;
use std::net::SocketAddr;

use clap::{Parser, Subcommand};
use portway::io::IoMode;

use load::Pace;
use rig::Rig;
use table::Generated;

#[derive(Clone, Copy, Debug, clap::Args)]
pub struct Scale {
    /// Ported numbers in the basic table; some benchmarks also use 10 and 100 times as many
    #[arg(long, global = true, default_value_t = 1_000_000, value_parser = clap::value_parser!(u64).range(1..=10_000_000_000))]
    numbers: u64,
    /// Interleaved rounds to take the median of
    #[arg(long, global = true, default_value_t = 9, value_parser = clap::builder::RangedU64ValueParser::<usize>::new().range(1..=1000))]
    rounds: usize,
}

#[derive(Debug, Parser)]
#[command(name = "bench/run", bin_name = "bench/run")]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    scale: Scale,
    /// Cargo passes this.
    #[arg(long, global = true, hide = true)]
    bench: bool,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Dips per CPU second and latency, beside Kamailio and the floors (the default)
    Redirect,
    /// The engine alone, with no sockets
    Engine,
    /// Time, memory and size of a build, beside tinycdb
    Build,
    /// Time from start to first answer, beside Kamailio
    Start,
    /// Time from `apply` to live, beside Kamailio's reload
    Delta,
    /// Dips with a full overlay, and latency during swaps
    Overlay,
    /// CPU and memory for each proxied call, beside Kamailio
    Proxy,
    /// Calls completed when twice the capacity is offered; needs root
    Overload,
    /// Dips per CPU second over TCP, beside Kamailio
    Tcp,
    /// Every benchmark above
    All,
    /// Dips per CPU second beside another Portway binary
    Against { program: std::path::PathBuf },
    /// Print the generated table as CSV
    Table,
    /// Print an injection file for bench/sipp/dip.xml that matches the generated table
    Injection {
        #[arg(long, default_value_t = 100_000)]
        calls: u64,
    },
    /// Load a server that holds the generated table, and check its answers
    Load {
        server: SocketAddr,
        /// Dips a second, in an open loop [default: a closed loop]
        #[arg(long)]
        rate: Option<f64>,
        #[arg(long, default_value_t = 5.0)]
        seconds: f64,
    },
    /// Run the responder that parses nothing
    Floor {
        address: SocketAddr,
        #[arg(long, default_value = "uring")]
        io: IoMode,
        /// Send answers together, as Portway does under load
        #[arg(long)]
        shared_sends: bool,
    },
}

type Benchmark = fn(&Rig, Scale) -> anyhow::Result<()>;

fn main() -> anyhow::Result<()> {
    let Cli { command, scale, .. } = Cli::parse();
    let table = Generated { ported: scale.numbers };
    let benchmarks: &[Benchmark] = match command.unwrap_or(Command::Redirect) {
        Command::Redirect => &[redirect::run],
        Command::Engine => &[engine],
        Command::Build => &[building::build],
        Command::Start => &[building::start],
        Command::Delta => &[porting::delta],
        Command::Overlay => &[porting::overlay],
        Command::Proxy => &[proxying::calls],
        Command::Overload => &[proxying::overload],
        Command::Tcp => &[proxying::tcp],
        Command::All => &[
            redirect::run,
            building::build,
            building::start,
            porting::delta,
            porting::overlay,
            proxying::calls,
            proxying::overload,
            proxying::tcp,
        ],
        Command::Against { program } => return redirect::against(&Rig::new()?, scale, &program),
        Command::Table => return Ok(table.write_csv(stdout().lock())?),
        Command::Injection { calls } => return Ok(table.write_sipp_injection(calls, stdout().lock())?),
        Command::Load { server, rate, seconds } => return load(server, rate, seconds, table),
        Command::Floor { address, io, shared_sends } => return floor::run(address, io, shared_sends),
    };
    let rig = Rig::new()?;
    benchmarks.iter().try_for_each(|benchmark| benchmark(&rig, scale))
}

fn engine(rig: &Rig, scale: Scale) -> anyhow::Result<()> {
    let table = Generated { ported: scale.numbers };
    let nanoseconds = redirect::engine_alone(&contenders::data_directory(rig, table)?, table, scale.rounds)?;
    println!("The engine alone: {:.0} dips a second, {nanoseconds:.0} ns each.", 1e9 / nanoseconds);
    Ok(())
}

fn load(server: SocketAddr, rate: Option<f64>, seconds: f64, mut table: Generated) -> anyhow::Result<()> {
    let report = load::run(
        wire::Wire::udp(None, server)?,
        rate.map_or(measure::SATURATE, Pace::Rate),
        &mut table,
        |elapsed, _| elapsed.as_secs_f64() >= seconds,
    )?;
    let [p50, p99, p999] =
        [0.5, 0.99, 0.999].map(|quantile| report.latency_ns.value_at_quantile(quantile) / 1000);
    let rate = report.right as f64 / report.elapsed.as_secs_f64();
    println!(
        "{} right, {} wrong, {} lost; {rate:.0} a second; p50 {p50} us, p99 {p99} us, p99.9 {p999} us",
        report.right, report.wrong, report.lost
    );
    anyhow::ensure!(
        report.wrong + report.lost == 0,
        "not every answer was right\n{}",
        report.first_wrong.unwrap_or_default()
    );
    Ok(())
}
