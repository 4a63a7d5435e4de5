//! `portway serve`.

use super::{Location, logging};
use crate::config::{IoMode, ListenAddress, MAX_WORKERS};
use crate::router::{Router, Settings};

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Flags override the configuration file. SIGHUP reloads that file; SIGTERM stops the router.

Examples:
  portway serve --data ./data
  portway serve --data ./data --listen udp:127.0.0.1:5060 --listen 'udp:[::1]:5060' --workers 2
  portway serve --config /etc/portway/portway.toml")]
pub struct Args {
    /// An address to answer on, by udp, tcp or tls; repeat it for more [default: udp:127.0.0.1:5060]
    #[arg(long, value_name = "udp:ADDR:PORT")]
    listen: Vec<ListenAddress>,
    /// How many workers to run [default: one for each core that the process may use]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=MAX_WORKERS as i64))]
    workers: Option<u16>,
    /// The datapath [default: auto]
    #[arg(long)]
    io: Option<IoMode>,
}

pub fn run(args: Args, location: &Location) -> anyhow::Result<()> {
    logging::start(tracing::Level::INFO);
    let listen = args.listen.into_iter().map(|address| address.0).collect();
    Router::start(Settings {
        listen,
        workers: args.workers.map(usize::from),
        io: args.io,
        ..location.settings()?
    })?
    .run()
}
