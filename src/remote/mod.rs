//! Asks other services about numbers, on a thread of its own, so that none that is slow, down or lying can
//! hold up a worker. `dip_client` shares and bounds the queries, `sources` tries each service in turn, the
//! three clients speak to them, and `finding` checks what they say. `download` fetches a feed's files.

mod datagrams;
mod digest;
mod dip_client;
mod download;
mod enum_client;
mod finding;
mod http_client;
mod names;
mod server;
mod sip_client;
mod sources;
mod web;

pub use dip_client::{DipClient, SourceStatus};
pub use download::{FileServer, Inbox, Offer, answer_ssh_prompt};
pub use names::{Lookup, RETRY_LOOKUP_AFTER, Resolved, look_up, name_resolver};
pub use sources::Sources;
pub use web::{WebClient, read_token};

use crate::engine::Counter;

/// Why a source gave no answer.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("no answer in time")]
    TimedOut,
    #[error("{0}")]
    Refused(String),
    #[error("its answer is invalid: {0}")]
    Invalid(&'static str),
}

impl Failure {
    fn counter(&self) -> Counter {
        match self {
            Self::TimedOut => Counter::QueryTimedOut,
            Self::Refused(_) => Counter::QueryFailed,
            Self::Invalid(_) => Counter::AnswerInvalid,
        }
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        Self::Refused(error.to_string())
    }
}

fn random() -> Result<u64, Failure> {
    getrandom::u64().map_err(|error| Failure::Refused(error.to_string()))
}
