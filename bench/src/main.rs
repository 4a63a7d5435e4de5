//! Portway's benchmarks, and the tools that they are made of. docs/performance.md has the method.

mod building;
mod calls;
mod contenders;
mod engine;
mod enum_load;
mod enum_queries;
mod feeds;
mod fleet;
mod floor;
mod frames;
mod instructions;
mod latency;
mod line_rate;
mod lists;
mod load;
mod measure;
mod messages;
mod porting;
mod proxying;
mod redirect;
mod rig;
mod screening;
mod server;
mod sipp_calls;
mod soak;
mod table;
mod watching;
mod wire;

use std::io::stdout;
use std::net::SocketAddr;
use std::time::Duration;

use clap::{Parser, Subcommand};
use portway::io::Backend;

use load::Pace;
use measure::Scale;
use messages::Traffic;
use rig::Rig;
use table::Generated;
use wire::Wire;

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
    /// Dips per CPU second on each datapath, beside Kamailio and the floors (the default)
    Redirect,
    /// Dips per CPU second with rules, a deny list and routes from a list, beside plain dips and Kamailio
    Screening,
    /// Latency against load, beside Kamailio, with a chart
    Latency,
    /// Where a dip's time goes
    Stages,
    /// Dips per CPU second with a hundred times as many numbers
    Scale,
    /// The engine alone, with no sockets, on one thread and on two
    Engine,
    /// A dip from frame to frame, with no kernel, beside the line rates of 10 and 25 GbE
    Frames,
    /// Time, memory and size of a build, beside tinycdb
    Build,
    /// Time and memory for a full feed's file to go live, beside a build
    Feed,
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
    /// ENUM queries per CPU second and memory, beside Knot DNS
    Enum,
    /// Dips per CPU second with metrics scraped, and with call records
    Watched,
    /// Time from `fleet publish` to live on three nodes
    Fleet,
    /// Every benchmark above
    All,
    /// A build of a thousand times as many numbers, and dips per CPU second with them
    Largest,
    /// Mixed traffic with swaps, reloads and malformed packets, for a long time
    Soak {
        #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u16).range(1..))]
        minutes: u16,
    },
    /// Dips per CPU second beside other Portway binaries
    Against {
        #[arg(required = true)]
        programs: Vec<std::path::PathBuf>,
        #[arg(long, default_value = "uring")]
        io: Backend,
    },
    /// Instructions for a dip, an ENUM query and a proxied call, by callgrind, beside other Portway binaries
    Instructions { programs: Vec<std::path::PathBuf> },
    /// Print the generated table as CSV
    Table,
    /// Print an injection file for bench/sipp/dip.xml that matches the generated table
    Injection {
        #[arg(long, default_value_t = 100_000)]
        calls: u64,
    },
    /// Load a server that holds the generated table, and check its answers
    Load(Load),
    /// Run the responder that parses nothing
    Floor(floor::Args),
}

#[derive(Debug, clap::Args)]
struct Load {
    server: SocketAddr,
    /// Dips a second, in an open loop [default: a closed loop]
    #[arg(long)]
    rate: Option<f64>,
    #[arg(long, default_value_t = 5.0)]
    seconds: f64,
    /// Vary the messages' lengths and headers
    #[arg(long)]
    mixed: bool,
    /// Send ENUM queries, in a closed loop
    #[arg(long = "enum", conflicts_with_all = ["mixed", "rate"])]
    is_enum: bool,
    /// Place whole calls through a proxy whose next hop is this address of ours
    #[arg(long, value_name = "ADDRESS", conflicts_with_all = ["mixed", "is_enum", "xdp"])]
    callee: Option<SocketAddr>,
    /// Send with AF_XDP on this interface; needs root
    #[arg(long, value_name = "INTERFACE", requires = "from")]
    xdp: Option<String>,
    /// With --xdp, an IPv4 address of this host to send from; repeat it for more
    #[arg(long, requires = "xdp")]
    from: Vec<std::net::IpAddr>,
}

type Benchmark = fn(&Rig, Scale) -> anyhow::Result<()>;

fn main() -> anyhow::Result<()> {
    let Cli { command, scale, .. } = Cli::parse();
    let table = Generated { ported: scale.numbers };
    let benchmarks: &[Benchmark] = match command.unwrap_or(Command::Redirect) {
        Command::Redirect => &[redirect::run],
        Command::Screening => &[screening::run],
        Command::Latency => &[latency::run],
        Command::Stages => &[redirect::stages],
        Command::Scale => &[redirect::scale],
        Command::Engine => &[engine::run],
        Command::Frames => &[line_rate::run],
        Command::Build => &[building::build],
        Command::Feed => &[feeds::run],
        Command::Start => &[building::start],
        Command::Delta => &[porting::delta],
        Command::Overlay => &[porting::overlay],
        Command::Proxy => &[sipp_calls::run, proxying::calls],
        Command::Overload => &[proxying::overload],
        Command::Tcp => &[proxying::tcp],
        Command::Enum => &[enum_queries::run],
        Command::Watched => &[watching::run],
        Command::Fleet => &[fleet::run],
        Command::Largest => &[building::largest],
        Command::Soak { minutes } => return soak::run(&Rig::new()?, scale, minutes.into()),
        Command::All => &[
            redirect::run,
            screening::run,
            latency::run,
            redirect::stages,
            redirect::scale,
            engine::run,
            line_rate::run,
            building::build,
            feeds::run,
            building::start,
            porting::delta,
            porting::overlay,
            sipp_calls::run,
            proxying::calls,
            proxying::overload,
            proxying::tcp,
            enum_queries::run,
            watching::run,
            fleet::run,
        ],
        Command::Against { programs, io } => {
            let rig = Rig::new()?;
            redirect::against(&rig, scale, io, &programs)?;
            return proxying::against(&rig, scale, io, &programs);
        }
        Command::Instructions { programs } => return instructions::run(scale, &programs),
        Command::Table => return Ok(table.write_csv(stdout().lock())?),
        Command::Injection { calls } => return Ok(table.write_sipp_injection(calls, stdout().lock())?),
        Command::Load(args) => return load(args, table),
        Command::Floor(args) => return floor::run(args),
    };
    let rig = Rig::new()?;
    for benchmark in benchmarks {
        let before = server::stolen_and_all_ticks();
        benchmark(&rig, scale)?;
        let [stolen, all] =
            [0, 1].map(|figure| (server::stolen_and_all_ticks()[figure] - before[figure]) as f64);
        println!("\nMeanwhile the hypervisor took {:.1}% of the cores' time.", 100.0 * stolen / all);
    }
    Ok(())
}

fn load(args: Load, mut table: Generated) -> anyhow::Result<()> {
    let Load { server, rate, seconds, mixed, is_enum, callee, xdp, from } = args;
    let (pace, is_over) =
        (rate.map_or(measure::SATURATE, Pace::Rate), |elapsed: Duration, _| elapsed.as_secs_f64() >= seconds);
    if let Some(callee) = callee {
        let report = calls::Calls::new(server, callee, table)?.run(pace, true, is_over)?;
        println!(
            "{} of {} calls completed, {} refused, {} wrong",
            report.completed, report.started, report.refused, report.wrong
        );
        anyhow::ensure!(report.completed == report.started && report.wrong == 0, "not every call was right");
        return Ok(());
    }
    let wire =
        xdp.map_or_else(|| Wire::udp(None, server), |interface| Wire::frames(&interface, &from, server))?;
    if is_enum {
        let right = enum_load::run(wire, &mut std::iter::repeat_with(|| table.rows()).flatten(), is_over)?;
        println!("{right} right, 0 wrong, 0 lost; {:.0} a second", right as f64 / seconds);
        return Ok(());
    }
    let report =
        load::run(if mixed { Traffic::Mixed } else { Traffic::Uniform }, wire, pace, &mut table, is_over)?;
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
