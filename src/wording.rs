//! Phrases that messages of several layers share.

use std::fmt::Display;

/// Names some of `total` things, and says how many more there are.
pub fn some_of(named: impl IntoIterator<Item = impl Display>, total: u64, separator: &str) -> String {
    let mut parts: Vec<String> = named.into_iter().map(|item| item.to_string()).collect();
    let more = total.saturating_sub(parts.len() as u64);
    parts.extend((more > 0).then(|| format!("and {more} more")));
    parts.join(separator)
}
