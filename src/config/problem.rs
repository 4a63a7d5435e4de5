//! An error in the file with its place, and the checks that several tables share.

use std::ops::{Range, RangeInclusive};
use std::path::{Path, PathBuf};

use toml::Spanned;

/// What is wrong, and the bytes of the file that it is about.
#[derive(Debug)]
pub struct Problem(pub Option<Range<usize>>, pub String);

pub fn problem<T>(at: &Spanned<T>, reason: impl Into<String>) -> Problem {
    Problem(Some(at.span()), reason.into())
}

/// A list with a limit, in which nothing comes twice.
pub fn distinct<T, U: PartialEq + std::fmt::Display>(
    list: &Spanned<Vec<T>>,
    key: &str,
    count: RangeInclusive<usize>,
    value: impl Fn(&T) -> U,
) -> Result<Vec<U>, Problem> {
    let values: Vec<U> = list.get_ref().iter().map(value).collect();
    if !count.contains(&values.len()) {
        return Err(problem(list, format!("{key} takes from {} to {} entries", count.start(), count.end())));
    }
    match (1..values.len()).find(|&at| values[..at].contains(&values[at])) {
        Some(twice) => Err(problem(list, format!("{} is listed twice", values[twice]))),
        None => Ok(values),
    }
}

pub fn within<T: PartialOrd + std::fmt::Display>(
    value: Option<Spanned<T>>,
    key: &str,
    range: RangeInclusive<T>,
) -> Result<Option<T>, Problem> {
    match value {
        Some(value) if !range.contains(value.get_ref()) => {
            Err(problem(&value, format!("{key} must be from {} to {}", range.start(), range.end())))
        }
        value => Ok(value.map(Spanned::into_inner)),
    }
}

/// A relative path starts from the directory of the configuration file.
pub fn path_in(directory: &Path, path: Option<&PathBuf>) -> Option<PathBuf> {
    path.map(|path| directory.join(path))
}

/// The keys `certificate` and `key` of `table`, as a pair.
pub fn identity<T>(
    table: &Spanned<T>,
    [certificate, key]: [Option<&PathBuf>; 2],
    directory: &Path,
) -> Result<Option<(PathBuf, PathBuf)>, Problem> {
    if certificate.is_some() != key.is_some() {
        return Err(problem(table, "`certificate` and `key` go together"));
    }
    Ok(path_in(directory, certificate).zip(path_in(directory, key)))
}
