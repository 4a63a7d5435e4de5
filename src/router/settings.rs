//! The configuration as a command gets it: the file, with the flags that override it.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context, ensure};

use crate::config::{Config, HttpListener, IoMode};
use crate::engine::MAX_LISTENERS;
use crate::route::Transport;
use crate::store::Store;

/// Where the configuration comes from: a file, and the flags that override it.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub config_path: Option<PathBuf>,
    pub data: Option<PathBuf>,
    pub listen: Vec<(Transport, SocketAddr)>,
    pub workers: Option<usize>,
    pub io: Option<IoMode>,
    pub http: Option<HttpListener>,
}

impl Settings {
    pub fn load(&self) -> anyhow::Result<Config> {
        let mut config = self.config_path.as_deref().map_or_else(Config::defaults, Config::load)?;
        let startup = &mut config.startup;
        startup.data = self.data.clone().or(startup.data.take());
        startup.workers = self.workers.or(startup.workers);
        startup.io = self.io.unwrap_or(startup.io);
        startup.http_listen.extend(self.http);
        if !self.listen.is_empty() {
            ensure!(self.listen.len() <= MAX_LISTENERS, "there can be at most {MAX_LISTENERS} listeners");
            startup.listen.clone_from(&self.listen);
        }
        Ok(config)
    }

    /// [`Self::load`], with the checks that matter only to a router.
    pub fn load_for_serving(&self) -> anyhow::Result<Config> {
        let mut config = self.load()?;
        let file = self.config_path.as_ref().map(|path| format!("{}: ", path.display())).unwrap_or_default();
        config.check_listeners().map_err(|conflict| anyhow::anyhow!("{file}{conflict}"))?;
        Ok(config)
    }

    /// Loads the configuration, and names the data directory that it or the flags give.
    pub fn open(&self) -> anyhow::Result<(Config, Store)> {
        let config = self.load()?;
        let store = store_of(&config)?;
        Ok((config, store))
    }
}

pub(super) fn store_of(config: &Config) -> anyhow::Result<Store> {
    let data = config.startup.data.as_ref();
    data.map(Store::new).context("the configuration has no `data` key; add one, or give --data DIR")
}
