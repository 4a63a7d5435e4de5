//! The flags that say where the data and the configuration are.

use std::path::{Path, PathBuf};

use super::output::tell;
use crate::config::Config;
use crate::router::Settings;
use crate::snapshot::ListName;
use crate::store::Store;

const DEFAULT_CONFIG: &str = "/etc/portway/portway.toml";

/// Wrong usage that the parser of flags cannot see.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Usage(pub String);

#[derive(Clone, Debug, clap::Args)]
pub struct ListFlag {
    /// This list, in place of the table
    #[arg(long, value_name = "NAME")]
    list: Option<ListName>,
}

impl ListFlag {
    pub fn name(&self) -> Option<&ListName> {
        self.list.as_ref()
    }
}

#[derive(Debug, clap::Args)]
pub struct Location {
    /// The data directory; it overrides the configuration's `data`
    #[arg(long, global = true, value_name = "DIR", display_order = 100)]
    data: Option<PathBuf>,
    /// The configuration file [default, without --data: /etc/portway/portway.toml]
    #[arg(long, global = true, value_name = "FILE", display_order = 101)]
    config: Option<PathBuf>,
}

impl Location {
    pub fn settings(&self) -> anyhow::Result<Settings> {
        let config_path = match (&self.config, &self.data) {
            (None, None) if Path::new(DEFAULT_CONFIG).exists() => Some(DEFAULT_CONFIG.into()),
            (None, None) => {
                return Err(
                    Usage("say where the data is, with --data DIR or --config FILE".to_owned()).into()
                );
            }
            (config, _) => config.clone(),
        };
        Ok(Settings { config_path, data: self.data.clone(), ..Settings::default() })
    }

    /// For a command that needs no data directory.
    pub fn config(&self) -> anyhow::Result<Config> {
        self.settings().unwrap_or_default().load()
    }

    /// For asking a running router, which does not mind that its file is half edited.
    pub fn store_of_router(&self) -> anyhow::Result<Store> {
        let settings = self.settings()?;
        settings.open().map(|(_, store)| store).or_else(|error| {
            let Some(data) = settings.data.or_else(|| Config::data_in(&settings.config_path?)) else {
                return Err(error);
            };
            tell(format_args!("warning: {error:#}"));
            Ok(Store::new(&data))
        })
    }

    pub fn open(&self) -> anyhow::Result<(Config, Store)> {
        self.settings()?.open()
    }
}
