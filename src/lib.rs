//! Portway, a number-portability SIP router. This library serves the binary, the
//! tests and the benchmarks; it is not offered as an API.
//!
//! Imports point one way, from the top of this list to the bottom:
//! `cli`; `control`; `fleet`; `config`, `report`; `remote`, `import`; `io`; `engine`, `store`; `route`; `snapshot`, `sip`, `dns`; `number`.

pub mod cli;
pub mod config;
pub mod control;
pub mod dns;
pub mod engine;
pub mod fleet;
pub mod import;
pub mod io;
pub mod number;
pub mod remote;
pub mod report;
pub mod route;
pub mod sip;
pub mod snapshot;
pub mod store;
