//! `portway route`: the router's own decision, told step by step.

use super::{Location, Output};
use crate::live::{now, numbering};
use crate::report::{RouteQuestion, parse_at};
use crate::route::Routing;
use crate::snapshot::Timestamp;
use crate::store::Verification;

#[derive(Debug, clap::Args)]
#[command(after_help = "\
A number that a [[dip]] covers is asked of its sources, as a router would.

Examples:
  portway route --data ./data sip:+447700900123@192.0.2.2
  portway route --config portway.toml --peer transit 'tel:+447700900123;npdi;rn=+447992000'")]
pub struct Args {
    /// The Request-URI; a bare number is taken as a tel: URI
    uri: String,
    /// The peer that sends it [default: an untrusted one]
    #[arg(long, value_name = "NAME")]
    peer: Option<String>,
    /// The caller's number
    #[arg(long, value_name = "NUMBER")]
    caller: Option<String>,
    /// Decide as at this future time
    #[arg(long, value_name = "TIME", value_parser = parse_at)]
    at: Option<Timestamp>,
}

pub fn run(args: &Args, location: &Location, output: &mut Output) -> anyhow::Result<()> {
    let (config, store) = location.open()?;
    let routing =
        Routing::new(config.policy, store.load_newest(Verification::Checksums)?.as_ref().and_then(numbering));
    let question = RouteQuestion {
        uri: &args.uri,
        peer: args.peer.as_deref(),
        caller: args.caller.as_deref(),
        now: args.at.unwrap_or_else(now),
    };
    let explanation = question.explain(&routing)?;
    output.result(&explanation.to_json(), explanation.to_text())
}
