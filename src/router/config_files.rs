//! The contents of the files that a configuration names: certificates, tokens and passwords. All are read before
//! any of the configuration takes effect.

use anyhow::Context;

use crate::config::{Config, TlsFiles};
use crate::http::Access;
use crate::io::Tls;
use crate::orders::ClearingHouseClient;
use crate::remote::FileServer;
use crate::watch::HepSettings;

#[derive(Debug)]
pub struct ConfigFiles {
    pub(super) tls: Tls,
    pub(super) access: Access,
    pub(super) clearing_house: Option<ClearingHouseClient>,
    pub(super) hep: Option<HepSettings>,
}

impl ConfigFiles {
    pub fn read(config: &Config) -> anyhow::Result<Self> {
        config.startup.fleet.iter().try_for_each(crate::fleet::check_files)?;
        for feed in &config.feeds {
            feed.server
                .iter()
                .try_for_each(FileServer::check_files)
                .with_context(|| format!("feed {:?}", feed.name))?;
        }
        let TlsFiles { identity, ca, require_client_certificate } = &config.tls;
        Ok(Self {
            tls: Tls::load(identity.as_ref(), ca.as_deref(), *require_client_certificate)?,
            access: Access::read(&config.http)?,
            clearing_house: config.clearing_house.as_ref().map(ClearingHouseClient::read).transpose()?,
            hep: config.hep.as_ref().map(HepSettings::read).transpose()?,
        })
    }
}
