//! The configuration file. Each TOML table has a file here with its keys, its checks and its compiled form, and
//! `top_level` puts them together. Every error names its file and line. docs/configuration.md describes each key.

mod clearing_house;
mod dialect;
mod dip;
mod enum_zone;
mod feed;
mod fleet;
mod hep;
mod hints;
mod http;
mod listeners;
mod load;
mod network;
mod peer;
mod problem;
mod route;
mod rule;
mod sip;
mod tls;
mod top_level;
mod values;
mod warnings;
mod xdp;

pub use clearing_house::ClearingHouse;
pub use feed::FeedSettings;
pub use fleet::FleetSettings;
pub use hep::Hep;
pub use http::{DEFAULT_HTTP_PORT, Http, HttpListener, Role};
pub use load::ConfigError;
pub use sip::ListenAddress;
pub use tls::TlsFiles;
pub use top_level::{Config, IoMode, MAX_WORKERS, Startup};

pub use crate::import::parse_country;
