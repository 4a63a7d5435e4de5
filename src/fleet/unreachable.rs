//! When NATS counts as away.

use std::fmt::Display;
use std::time::Duration;

/// Long enough for a round trip between continents, and short enough to pass over a server that has gone silent.
pub const ANSWER_WITHIN: Duration = Duration::from_secs(3);

/// NATS could not be reached, or could not do it. It is worth trying again.
#[derive(Debug, thiserror::Error)]
#[error("NATS: cannot {doing}: {cause}")]
pub struct Unreachable {
    doing: &'static str,
    cause: String,
}

impl Unreachable {
    pub(super) fn error(doing: &'static str, cause: impl Display) -> anyhow::Error {
        Self { doing, cause: cause.to_string() }.into()
    }
}
