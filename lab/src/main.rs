//! The lab: real routers and SIPp phones on a loopback of their own, running the schemes in `examples/`.

mod capture;
mod costs;
mod ladder;
mod networks;
mod scheme;

use std::path::PathBuf;

use anyhow::ensure;
use clap::Parser;

use networks::Networks;
use scheme::Scheme;

#[derive(Debug, Parser)]
#[command(name = "tools/lab", bin_name = "tools/lab")]
struct Cli {
    /// A scheme such as nicc/calls, the path of a *.lab.toml file, or `costs`
    scheme: Option<String>,
    #[arg(long, hide = true)]
    portway: PathBuf,
}

fn main() -> anyhow::Result<()> {
    let Cli { scheme, portway } = Cli::parse();
    let portway = portway.canonicalize()?;
    match scheme.as_deref() {
        None => {
            for name in Scheme::names()? {
                println!("{name:<20}{}", Scheme::load(&name)?.about);
            }
            println!("{:<20}The messages that each IMS scheme adds, beside the paper's formulas.", "costs");
        }
        Some("costs") => print!("{}", costs::table(&costs::measure(&portway)?)),
        Some(name) => show(&Scheme::load(name)?, &portway)?,
    }
    Ok(())
}

fn show(scheme: &Scheme, portway: &std::path::Path) -> anyhow::Result<()> {
    println!("{}", scheme.about);
    let (networks, mut surprises) = (Networks::start(scheme, portway)?, 0);
    for step in &scheme.steps {
        let seen = networks.take(step)?;
        println!("\n{}\n\n{}", step.about, seen.text);
        if seen.path != step.expect {
            surprises += 1;
            println!("NOT AS EXPECTED:\n{}", step.expect.join("\n"));
        }
    }
    ensure!(surprises == 0, "{surprises} step(s) did not go as the scheme expects");
    Ok(())
}
