//! The name of a list: rows that are kept beside the numbering table, in files of the same format.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

const MAX_BYTES: usize = 64;
const HEAD_BYTES: usize = 16;

/// It is safe as it stands in a URL, a log and a metric's label.
#[derive(Clone, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct ListName {
    text: String,
    /// The start of `text`, padded with zeros. Each call finds its lists by name, and this is all of most names.
    head: [u8; HEAD_BYTES],
}

impl ListName {
    pub fn as_str(&self) -> &str {
        &self.text
    }

    #[inline]
    fn tail(&self) -> Option<&[u8]> {
        self.text.as_bytes().get(HEAD_BYTES..)
    }
}

impl PartialEq for ListName {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.head == other.head && self.tail() == other.tail()
    }
}

impl Hash for ListName {
    #[inline]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write_u128(u128::from_le_bytes(self.head));
        self.tail().inspect(|tail| hasher.write(tail));
    }
}

impl From<ListName> for String {
    fn from(name: ListName) -> Self {
        name.text
    }
}

impl FromStr for ListName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_sound = text.len() <= MAX_BYTES
            && text.starts_with(|first: char| first.is_ascii_alphanumeric())
            && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
        let head = std::array::from_fn(|at| text.as_bytes().get(at).copied().unwrap_or(0));
        is_sound.then(|| Self { text: text.to_owned(), head }).ok_or_else(|| {
            format!("a list's name is 1 to {MAX_BYTES} letters, digits, hyphens and underscores, and starts with a letter or a digit")
        })
    }
}

impl TryFrom<String> for ListName {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

/// As messages name it: `list "dno"`.
impl fmt::Display for ListName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "list {self:?}")
    }
}

impl fmt::Debug for ListName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text.fmt(formatter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_start_alike_are_told_apart() {
        let texts = (1..=MAX_BYTES).flat_map(|length| ["a", "b"].map(|last| "a".repeat(length - 1) + last));
        let names: Vec<ListName> = texts.map(|text| text.parse().unwrap()).collect();
        for a in &names {
            names.iter().for_each(|b| assert_eq!(a == b, a.as_str() == b.as_str(), "{a} and {b}"));
        }
    }
}
