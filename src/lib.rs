//! Portway, a number-portability SIP router. This library serves the binary, the
//! tests and the benchmarks; it is not offered as an API.
//!
//! docs/architecture.md lists the modules in layers; imports point only down that list.

pub mod cli;
pub mod config;
pub mod dns;
pub mod engine;
pub mod feeds;
pub mod fleet;
pub mod http;
pub mod import;
pub mod io;
pub mod live;
pub mod number;
pub mod orders;
pub mod remote;
pub mod report;
pub mod route;
pub mod router;
pub mod short_copy;
pub mod sip;
pub mod snapshot;
pub mod store;
pub mod stream_buffer;
pub mod vectors;
pub mod watch;
pub mod wording;
