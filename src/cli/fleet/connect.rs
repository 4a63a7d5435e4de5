//! What the `fleet` commands share.

use anyhow::Context;

use crate::config::Config;
use crate::fleet::Fleet;
use crate::store::Store;

pub fn fleet_of(config: &Config, store: Store) -> anyhow::Result<Fleet> {
    let settings = config
        .startup
        .fleet
        .clone()
        .context("the configuration has no [fleet]; name one that has with --config")?;
    Ok(Fleet::new(settings, store, None)?)
}
