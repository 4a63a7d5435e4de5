//! What a configuration's other files hold. They are all read before any of it takes effect.

use super::http::Access;
use super::orders::House;
use super::watch::HepSettings;
use crate::config::Config;
use crate::io::Tls;

#[derive(Debug)]
pub struct Prepared {
    pub(super) tls: Tls,
    pub(super) access: Access,
    pub(super) house: Option<House>,
    pub(super) hep: Option<HepSettings>,
}

impl Prepared {
    pub fn read(config: &Config) -> anyhow::Result<Self> {
        config.startup.fleet.iter().try_for_each(crate::fleet::check_files)?;
        Ok(Self {
            tls: config.tls.load()?,
            access: Access::read(&config.http)?,
            house: config.http.clearing_house.as_ref().map(House::read).transpose()?,
            hep: config.hep.as_ref().map(HepSettings::read).transpose()?,
        })
    }
}
