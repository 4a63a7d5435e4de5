//! The `[hep]` table: where copies of SIP messages are sent.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::problem::path_in;
use super::values::{parse_address, text_value};

text_value!(HepCollector(SocketAddr) = |text| parse_address(text.strip_prefix("udp:").unwrap_or(text), 9060));

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Hep {
    pub collector: HepCollector,
    #[serde(default)]
    pub id: u32,
    pub password_file: Option<PathBuf>,
}

pub fn compile(keys: Hep, directory: &Path) -> Hep {
    Hep { password_file: path_in(directory, keys.password_file.as_ref()), ..keys }
}
