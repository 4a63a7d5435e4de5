//! `portway lookup`.

use std::convert::identity;
use std::io::{BufRead, BufReader, Read};

use anyhow::ensure;
use serde_json::Value;

use super::{ListFlag, Location, Output};
use crate::config::parse_country;
use crate::import::{MAX_LINE_BYTES, parse_number};
use crate::live::now;
use crate::number::DialPlan;
use crate::report::{Lookup, parse_at};
use crate::route::CorrectedTable;
use crate::snapshot::Timestamp;
use crate::store::Verification;

#[derive(Debug, clap::Args)]
#[command(after_help = "\
It prints a line of JSON for each number. A number that has no row is no error.

Examples:
  portway lookup --data ./data +447700900123
  portway lookup --data ./data --country GB '07700 900123' --at 2030-01-31T09:00:00Z
  cut -d, -f1 calls.csv | portway lookup --data ./data -")]
pub struct Args {
    /// The numbers; - reads them from standard input, one to a line
    #[arg(required = true, value_name = "NUMBER")]
    numbers: Vec<String>,
    /// Answer as at this future time
    #[arg(long, value_name = "TIME", value_parser = parse_at)]
    at: Option<Timestamp>,
    /// The country of numbers in national form [default: the configuration's]
    #[arg(long, value_name = "CC", value_parser = parse_country)]
    country: Option<&'static DialPlan>,
    /// Answer as for this tenant's peers
    #[arg(long, value_name = "NAME")]
    tenant: Option<String>,
    /// Answer as for this caller
    #[arg(long, value_name = "NUMBER")]
    caller: Option<String>,
    #[command(flatten)]
    list: ListFlag,
}

pub fn run(args: &Args, location: &Location, output: &mut Output) -> anyhow::Result<()> {
    let (config, store) = location.open()?;
    let plan = args.country.or(config.policy.network.plan);
    let part = store.existing_part(None, args.list.name())?;
    let override_list = config.policy.network.override_list.as_ref().filter(|_| part.list.is_none());
    let overrides = override_list
        .map(|list| store.load_part(part.number(), Some(list), Verification::Checksums))
        .transpose()?;
    let rows = CorrectedTable { table: &part.table, overrides: overrides.as_ref().map(|list| &list.table) };
    let caller = args.caller.as_ref().map(|caller| parse_number(caller.as_bytes(), plan)).transpose();
    let caller = caller.map_err(|reason| super::location::Usage(format!("the caller {reason}")))?;
    let lookup =
        Lookup { rows, override_list, plan, tenant: args.tenant.as_deref().unwrap_or_default(), caller };

    let mut unreadable = 0;
    let mut answer = |text: &str| {
        lookup
            .answer(text, args.at.unwrap_or_else(now))
            .inspect_err(|_| unreadable += 1)
            .unwrap_or_else(identity)
    };
    for number in &args.numbers {
        if number == "-" {
            answer_standard_input(&mut answer, output)?
        } else {
            output.line(answer(number))?
        }
    }
    ensure!(unreadable == 0, "{unreadable} of the numbers could not be read; their lines say why");
    Ok(())
}

fn answer_standard_input(answer: &mut impl FnMut(&str) -> Value, output: &mut Output) -> anyhow::Result<()> {
    let (mut input, mut line) = (BufReader::new(std::io::stdin()), Vec::new());
    while (&mut input).take(MAX_LINE_BYTES as u64 + 1).read_until(b'\n', &mut line)? > 0 {
        ensure!(
            line.len() <= MAX_LINE_BYTES,
            "a line of standard input is longer than the limit of {MAX_LINE_BYTES} bytes"
        );
        for text in String::from_utf8_lossy(&line).trim_start_matches('\u{feff}').split('\r').map(str::trim) {
            if !text.is_empty() {
                output.line(answer(text))?;
            }
        }
        line.clear();
        // Whoever feeds us a line at a time is waiting for its answer.
        if input.buffer().is_empty() {
            output.flush()?;
        }
    }
    Ok(())
}
