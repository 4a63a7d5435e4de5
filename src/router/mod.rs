//! The router process: start-up, listeners, signals, reloads, systemd, the control socket, and the resolving of next hops.
//!
//! `startup` builds the parts and starts their threads, and `process` is the main thread. Nothing here is on a
//! call's path except [`WorkerService`].

mod background;
mod config_files;
mod control_client;
mod control_server;
mod listeners;
mod next_hops;
mod process;
mod reload;
mod resolver;
mod secret;
mod service;
mod settings;
mod startup;
mod systemd;

pub use config_files::ConfigFiles;
pub use control_client::{Command, Routers};
pub use next_hops::hops_of;
pub use process::Router;
pub use service::WorkerService;
pub use settings::Settings;
