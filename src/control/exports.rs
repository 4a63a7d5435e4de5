//! What a router sends out about its calls: call records, and copies for a HEP collector.

use std::sync::{Arc, Mutex};

use super::live::Live;
use super::lock;
use super::watch::{CallRecords, HepExport, HepSettings};
use crate::engine::Counters;

#[derive(Debug)]
pub struct Exports {
    pub records: CallRecords,
    pub counters: Arc<Counters>,
    hep: Mutex<Option<HepExport>>,
}

impl Exports {
    pub fn start() -> anyhow::Result<Self> {
        let counters = Arc::<Counters>::default();
        Ok(Self { records: CallRecords::start(Arc::clone(&counters))?, counters, hep: Mutex::default() })
    }

    pub fn replace_hep(&self, settings: Option<HepSettings>, live: &Live) {
        let mut export = lock(&self.hep);
        if export.as_ref().map(|export| &export.settings) != settings.as_ref() {
            *export = None;
            *export = settings.and_then(|settings| {
                HepExport::start(settings, &live.taps, Arc::clone(&self.counters))
                    .inspect_err(|error| tracing::error!("cannot export HEP: {error}"))
                    .ok()
            });
        }
    }

    /// Writes and sends what the workers have left, once they have stopped.
    pub fn finish(&self) {
        *lock(&self.hep) = None;
        self.records.switch_to(None);
    }
}
