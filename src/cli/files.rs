//! The flags that name table files and their format, and the reading of those files.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use encoding_rs::Encoding;
use indicatif::{ProgressBar, ProgressStyle};

use super::location::Usage;
use super::output::tell;
use crate::config::{Config, parse_country};
use crate::import::{DateOrder, Faults, Format, Import, Input};
use crate::live::now;
use crate::number::DialPlan;
use crate::store::{Changes, Store};

#[derive(Debug, clap::Args)]
pub struct CommonArgs {
    /// The files, in order; - is standard input
    #[arg(required = true, value_name = "FILE")]
    pub files: Vec<PathBuf>,
    /// Say what would change, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Leave bad rows out, and write them to a file in the data directory's rejects/
    #[arg(long)]
    skip_bad: bool,
    /// The country of numbers in national form, such as GB [default: the configuration's]
    #[arg(long, value_name = "CC", value_parser = parse_country, help_heading = "Format")]
    country: Option<&'static DialPlan>,
    /// A known layout: arcep, bdpn, brazil, jerasoft, npac, ofcom, pdbt or portabilling
    #[arg(long, value_name = "NAME", value_parser = parse_layout, help_heading = "Format")]
    layout: Option<(String, Format)>,
    /// Fill a field from text and columns, by position from 1 or by header: 'number=+44{1}*'
    #[arg(long, value_name = "FIELD=TEMPLATE", help_heading = "Format")]
    map: Vec<String>,
    /// Read only rows with this value; values for one column are alternatives
    #[arg(long = "where", value_name = "COLUMN=VALUE", help_heading = "Format")]
    filters: Vec<String>,
    /// How to read a date such as 01/02/2027
    #[arg(long, value_name = "ORDER", help_heading = "Format")]
    date_order: Option<DateOrder>,
    /// The delimiter, one punctuation mark or `tab` [default: detected]
    #[arg(long, value_name = "CHAR", value_parser = parse_delimiter, help_heading = "Format")]
    delimiter: Option<u8>,
    /// The encoding, such as windows-1251 [default: detected]
    #[arg(long, value_name = "NAME", value_parser = parse_encoding, help_heading = "Format")]
    encoding: Option<&'static Encoding>,
}

fn parse_layout(name: &str) -> Result<(String, Format), String> {
    Ok((name.to_owned(), Format::layout(name)?))
}

fn parse_delimiter(text: &str) -> Result<u8, String> {
    match text.as_bytes() {
        b"tab" | b"\\t" | b"\t" => Ok(b'\t'),
        &[mark] if mark.is_ascii_punctuation() && mark != b'"' => Ok(mark),
        _ => Err("give one punctuation mark, or `tab`".to_owned()),
    }
}

fn parse_encoding(name: &str) -> Result<&'static Encoding, String> {
    let find = |label: &str| Encoding::for_label_no_replacement(label.as_bytes());
    find(name)
        .or_else(|| find(&name.replace('-', "")))
        .ok_or_else(|| "give a name such as utf-8, utf-16le or windows-1252".to_owned())
}

impl CommonArgs {
    /// The flags that decide what rows the files give.
    pub fn describe_format(&self) -> String {
        let (country, encoding) = (self.country.map(|plan| plan.country), self.encoding.map(Encoding::name));
        let layout = self.layout.as_ref().map(|(name, _)| name);
        format!(
            "{:?}",
            (
                country,
                layout,
                &self.map,
                &self.filters,
                self.date_order,
                self.delimiter,
                encoding,
                self.skip_bad
            )
        )
    }

    pub fn format(&self, config: &Config) -> Result<Format, Usage> {
        let mut format = self.layout.clone().unwrap_or_default().1;
        format.country = self.country.or(format.country).or(config.policy.network.plan);
        format.date_order = self.date_order.or(format.date_order);
        (format.delimiter, format.encoding) = (self.delimiter, self.encoding);
        for map in &self.map {
            format.add_map(map).map_err(|reason| Usage(format!("--map {map:?}: {reason}")))?;
        }
        for filter in &self.filters {
            format.add_filter(filter).map_err(|reason| Usage(format!("--where {filter:?}: {reason}")))?;
        }
        Ok(format)
    }
}

/// Also returns how many rows were left out, and where they are. `piped` stands in for standard input.
pub fn read_files(
    args: &CommonArgs,
    format: &Format,
    store: &Store,
    piped: Option<&File>,
) -> anyhow::Result<(Changes, Option<(u64, PathBuf)>)> {
    let mut changes = store.changes(now())?;
    let rejects_name =
        format!("{}-{}.csv", jiff::Timestamp::now().strftime("%Y%m%dT%H%M%SZ"), std::process::id());
    let mut faults = if args.skip_bad {
        Faults::set_aside_in(store.root().join("rejects").join(rejects_name))
    } else {
        Faults::default()
    };
    for path in &args.files {
        let (name, mut bytes, length) = open(path, piped).with_context(|| path.display().to_string())?;
        let bar = progress_bar(length, "reading {wide_bar} {bytes}/{total_bytes} {eta}");
        let mut import = Import {
            format,
            changes: &mut changes,
            faults: &mut faults,
            progress: &|bytes| bar.set_position(bytes),
        };
        let notes = import.read(Input { name, bytes: &mut bytes, arrival: None });
        bar.finish_and_clear();
        notes?.into_iter().for_each(tell);
    }
    let rejects = faults.finish()?;
    if let Some((count, path)) = &rejects {
        tell(format_args!("{count} bad row(s) were left out, and are in {}", path.display()));
        ensure!(changes.rows() > 0, "every row is bad, so nothing was changed");
    }
    Ok((changes, rejects))
}

fn open(path: &Path, piped: Option<&File>) -> io::Result<(String, Box<dyn Read>, Option<u64>)> {
    if path == Path::new("-") {
        let bytes: Box<dyn Read> = match piped {
            Some(mut copy) => copy.rewind().and_then(|()| copy.try_clone()).map(Box::new)?,
            None => Box::new(io::stdin().lock()),
        };
        return Ok(("standard input".to_owned(), bytes, None));
    }
    let file = File::open(path)?;
    let length = Some(file.metadata()?.len()).filter(|&length| length > 0);
    Ok((Input::name_of(path), Box::new(file), length))
}

/// It shows only on a terminal.
pub fn progress_bar(length: Option<u64>, template: &str) -> ProgressBar {
    let (bar, template) = match length {
        Some(length) => (ProgressBar::new(length), template),
        None => (ProgressBar::new_spinner(), "reading {spinner} {bytes}"),
    };
    bar.with_style(ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar()))
}
