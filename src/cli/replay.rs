//! `portway replay`.

use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use flate2::bufread::MultiGzDecoder;

use super::files::open;
use super::output::tell;
use super::{Location, Output};
use crate::import::{Input, MAX_LINE_BYTES, parse_time};
use crate::live::{now, numbering};
use crate::report::{Replay, missing_lists};
use crate::route::Routing;
use crate::snapshot::Timestamp;
use crate::store::Verification;

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Each call is compared with what its record says. Nothing is changed, and no remote source is asked.

Examples:
  portway replay --config new.toml /var/log/portway/calls.jsonl
  portway replay --config portway.toml --generation 41 calls.jsonl.1.gz
  portway replay --config portway.toml --at 2030-01-31T09:00:00Z calls.jsonl")]
pub struct Args {
    /// Files of call records, plain or gzip; - is standard input
    #[arg(required = true, value_name = "RECORDS")]
    files: Vec<PathBuf>,
    /// Decide by this generation [default: the current one]
    #[arg(long)]
    generation: Option<u64>,
    /// Decide as at this time [default: now]
    #[arg(long, value_name = "TIME", value_parser = |text: &str| parse_time(text, None).map_err(|reason| format!("it {reason}")))]
    at: Option<Timestamp>,
}

pub fn run(args: &Args, location: &Location, output: &mut Output) -> anyhow::Result<()> {
    let (config, store) = location.open()?;
    let verification = Verification::Checksums;
    let generation = args
        .generation
        .map_or_else(|| store.current(verification), |number| store.load(number, verification))?;
    let routing =
        Routing::new(config.policy, Some(numbering(&generation).ok_or_else(|| store.absence_of(None))?));
    let mut warnings = missing_lists(&routing.policy, Some(&generation));
    if location.settings()?.config_path.is_none() {
        warnings.push("with no --config there are no peers, routes or rules to decide by".to_owned());
    }
    if args.at.is_some_and(|at| at < generation.manifest.event.time.as_second()) {
        warnings.push(format!(
            "generation {} was made after that time, and has later rows; --generation names an earlier one",
            generation.number()
        ));
    }
    warnings.iter().for_each(|warning| tell(format_args!("warning: {warning}")));
    let mut replay = Replay::new(&routing, args.at.unwrap_or_else(now));
    for path in &args.files {
        add_file(path, &mut replay).with_context(|| Input::name_of(path))?;
    }
    output.result(&replay.to_json(), replay.to_text())
}

fn add_file(path: &Path, replay: &mut Replay) -> anyhow::Result<()> {
    let (name, bytes, _) = open(path, None)?;
    let mut input = unpacked(BufReader::new(bytes))?;
    let (mut line, mut number, mut has_text, mut has_record) = (Vec::new(), 0u64, false, false);
    while (&mut input).take(MAX_LINE_BYTES as u64).read_until(b'\n', &mut line)? > 0 {
        number += 1;
        if !line.ends_with(b"\n") {
            input.skip_until(b'\n')?;
        }
        // A power cut can leave zeros in place of the last lines written.
        let text = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line).trim_ascii();
        if let Some(start) = text.iter().position(|&byte| byte != 0) {
            has_text = true;
            has_record |= replay.add(&text[start..], || format!("{name} line {number}"));
        }
        line.clear();
    }
    ensure!(
        has_record || !has_text,
        "no line of it is a call record; give the file that `call_records` names, plain or gzip"
    );
    Ok(())
}

fn unpacked(mut input: impl BufRead + 'static) -> io::Result<Box<dyn BufRead>> {
    let is_gzip = input.fill_buf()?.starts_with(&[0x1f, 0x8b]);
    Ok(if is_gzip { Box::new(BufReader::new(MultiGzDecoder::new(input))) } else { Box::new(input) })
}
