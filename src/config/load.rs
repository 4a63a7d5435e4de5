//! Reads the file, and gives each error its path and line.

use std::io::Read;
use std::path::{Path, PathBuf};

use super::problem::{Problem, path_in};
use super::{Config, hints, top_level};

const MAX_FILE_BYTES: u64 = 16 << 20;

#[derive(Debug, thiserror::Error)]
#[error("{}: {}{reason}", path.display(), line.map(|line| format!("line {line}: ")).unwrap_or_default())]
pub struct ConfigError {
    path: PathBuf,
    line: Option<usize>,
    reason: String,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let refuse = |reason: String| ConfigError { path: path.to_owned(), line: None, reason };
        let bytes = read_bounded(path).map_err(refuse)?;
        // Windows editors may save UTF-16, which a byte-order mark shows.
        let (text, _, has_errors) = encoding_rs::UTF_8.decode(&bytes);
        if has_errors {
            let line =
                text.lines().position(|line| line.contains(char::REPLACEMENT_CHARACTER)).map(|at| at + 1);
            return Err(ConfigError { line, ..refuse("it is not UTF-8; save it as that".to_owned()) });
        }
        Self::parse(&text, path)
    }

    /// `path` names the text in errors, and relative paths in it start from there.
    pub fn parse(text: &str, path: &Path) -> Result<Self, ConfigError> {
        let file = toml::from_str(text).map_err(|error| hints::explain(&error, text));
        file.and_then(|file| top_level::compile(file, path.parent().unwrap_or(Path::new("")))).map_err(
            |Problem(span, reason)| {
                let line =
                    span.map(|span| 1 + text.bytes().take(span.start).filter(|&byte| byte == b'\n').count());
                ConfigError { path: path.to_owned(), line, reason }
            },
        )
    }

    /// The `data` key of a file that may be wrong everywhere else.
    pub fn data_in(path: &Path) -> Option<PathBuf> {
        let bytes = read_bounded(path).ok()?;
        let text = encoding_rs::UTF_8.decode(&bytes).0;
        text.lines().find_map(|line| {
            let keys: toml::Table = toml::from_str(line).ok()?;
            path_in(path.parent()?, Some(&PathBuf::from(keys.get("data")?.as_str()?)))
        })
    }

    /// What an empty file gives.
    pub fn defaults() -> Result<Self, ConfigError> {
        Self::parse("", Path::new("the default configuration"))
    }
}

fn read_bounded(path: &Path) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    let read =
        std::fs::File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes));
    match read.map_err(|error| error.to_string())? as u64 {
        ..=MAX_FILE_BYTES => Ok(bytes),
        _ => Err(format!("it is larger than the limit of {} MiB", MAX_FILE_BYTES >> 20)),
    }
}
