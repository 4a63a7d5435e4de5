//! Applies a configuration to the parts of a running router, at start-up and on each reload.

use std::sync::Arc;

use anyhow::bail;
use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::ConfigFiles;
use super::next_hops::NextHops;
use crate::config::Config;
use crate::feeds::Feeds;
use crate::http::Access;
use crate::live::LiveTable;
use crate::orders::OrderService;
use crate::remote::DipClient;
use crate::store::FileLimits;
use crate::watch::{CallRecords, CounterSlots, Exports};

/// The parts that a reload can change.
#[derive(Debug)]
pub struct Reloadable {
    pub table: Arc<LiveTable>,
    pub next_hops: Arc<NextHops>,
    pub dip_client: DipClient,
    pub exports: Arc<Exports>,
    pub orders: Arc<OrderService>,
    pub feeds: Arc<Feeds>,
    pub file_limits: Arc<Mutex<FileLimits>>,
    pub access: Arc<ArcSwap<Access>>,
    pub counter_slots: CounterSlots,
}

impl Reloadable {
    /// Everything that can fail comes first, so calls never see half of a configuration.
    pub fn apply(&mut self, config: &Config) -> anyhow::Result<()> {
        let ConfigFiles { tls, access, clearing_house, hep } = ConfigFiles::read(config)?;
        let record_file = config.call_records.as_deref().map(CallRecords::open).transpose()?;
        self.next_hops.switch_to(config, || {
            self.dip_client.replace_sources(&config.policy.remote_dips)?;
            self.exports.replace_hep(hep);
            self.exports.records.switch_to(record_file);
            self.access.store(Arc::new(access));
            self.orders.set_clearing_house(clearing_house);
            self.counter_slots.assign(&config.policy);
            self.table.set_retention(config.keep_generations, config.keep_seconds);
            self.feeds.configure(&config.feeds);
            *self.file_limits.lock() = config.file_limits;
            self.table.routing.replace_tls(tls);
            Ok(())
        })?;
        self.table.check_lists();
        Ok(())
    }

    /// For when logrotate may have moved the file.
    pub fn reopen_records(&self, config: &Config) -> anyhow::Result<()> {
        self.exports.records.switch_to(config.call_records.as_deref().map(CallRecords::open).transpose()?);
        Ok(())
    }
}

/// Refuses a new configuration that changes a key which only a restart can change.
pub fn check_needs_no_restart(old: &Config, new: &Config) -> anyhow::Result<()> {
    let (old, new) = (&old.startup, &new.startup);
    let changes = [
        ("data", old.data != new.data),
        ("workers", old.workers != new.workers),
        ("io", old.io != new.io),
        ("floating", old.floating != new.floating),
        ("interfaces", old.xdp.interfaces != new.xdp.interfaces),
        ("zero_copy", old.xdp.may_zero_copy != new.xdp.may_zero_copy),
        ("dscp", old.dscp != new.dscp),
        ("busy_poll", old.busy_poll != new.busy_poll),
        (
            "listen",
            old.listen != new.listen
                || old.enum_listen != new.enum_listen
                || old.http_listen != new.http_listen,
        ),
        ("[fleet]", old.fleet != new.fleet),
        ("dip_cache_size", old.dip_cache_size != new.dip_cache_size),
    ];
    if let Some((key, _)) = changes.iter().find(|(_, is_changed)| *is_changed) {
        bail!("`{key}` has changed, and that needs a restart");
    }
    Ok(())
}
