//! The flags that name table files and their format, and the reading of those files.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};

use anyhow::Context;
use indicatif::{ProgressBar, ProgressStyle};

use super::location::{ListFlag, Usage};
use super::output::tell;
use crate::config::Config;
use crate::import::{Faults, Format, FormatOptions, Import, Input, OptionError, Reading};
use crate::live::now;
use crate::store::{Changes, Store};

#[derive(Debug, clap::Args)]
pub struct CommonArgs {
    /// The files, in order; - is standard input
    #[arg(required = true, value_name = "FILE")]
    pub files: Vec<PathBuf>,
    #[command(flatten)]
    pub list: ListFlag,
    /// Say what would change, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Leave bad rows out, and write them to a file in the data directory's rejects/
    #[arg(long)]
    pub skip_bad: bool,
    #[command(flatten)]
    options: FormatOptions,
}

impl CommonArgs {
    /// The flags that decide what rows the files give.
    pub fn describe_format(&self) -> String {
        self.options.fingerprint(self.skip_bad)
    }

    pub fn format(&self, config: &Config) -> Result<Format, Usage> {
        self.options.format(Some(&config.policy)).map_err(|OptionError { key, value, reason }| {
            Usage(format!("--{} {value:?}: {reason}", key.replace('_', "-")))
        })
    }
}

/// Also returns how many rows were left out, and where they are. `piped` stands in for standard input.
pub fn read_files(
    args: &CommonArgs,
    format: &Format,
    store: &Store,
    piped: Option<&File>,
) -> anyhow::Result<(Changes, Option<(u64, PathBuf)>)> {
    let (mut changes, mut notes) = (store.changes(now())?.for_list(args.list.name()), Vec::new());
    let mut faults = if args.skip_bad { Faults::set_aside_under(store.root()) } else { Faults::default() };
    let read = args.files.iter().try_for_each(|path| {
        read_file(path, piped, format, (&mut changes, &mut faults)).map(|reading| notes.extend(reading.notes))
    });
    // The notes of a change that is made are told with its result. Here they may explain why it is not.
    let rejects =
        read.and_then(|()| Ok(faults.settle(&mut changes)?)).inspect_err(|_| notes.iter().for_each(tell))?;
    Ok((changes, rejects))
}

pub fn read_file(
    path: &Path,
    piped: Option<&File>,
    format: &Format,
    (changes, faults): (&mut Changes, &mut Faults),
) -> anyhow::Result<Reading> {
    let (name, mut bytes, length) = open(path, piped).with_context(|| path.display().to_string())?;
    let bar = progress_bar(length, "reading {wide_bar} {bytes}/{total_bytes} {eta}");
    let mut import = Import { format, changes, faults, progress: &|bytes| bar.set_position(bytes) };
    let reading = import.examine(Input { name, bytes: &mut bytes, arrival: None });
    bar.finish_and_clear();
    Ok(reading?)
}

pub fn open(path: &Path, piped: Option<&File>) -> io::Result<(String, Box<dyn Read>, Option<u64>)> {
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
