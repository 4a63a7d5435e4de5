//! What a router sends out about its calls: call records, and copies of messages for traces and HEP.

use std::sync::Arc;

use parking_lot::Mutex;

use super::hep::HepExport;
use super::{CallRecords, HepSettings, Taps};
use crate::engine::Counters;

#[derive(Debug)]
pub struct Exports {
    pub records: CallRecords,
    pub taps: Taps,
    pub counters: Arc<Counters>,
    hep: Mutex<Option<HepExport>>,
}

impl Exports {
    pub fn start() -> anyhow::Result<Self> {
        let counters = Arc::<Counters>::default();
        Ok(Self {
            records: CallRecords::start(Arc::clone(&counters))?,
            taps: Taps::default(),
            counters,
            hep: Mutex::default(),
        })
    }

    pub fn replace_hep(&self, settings: Option<HepSettings>) {
        let mut export = self.hep.lock();
        if export.as_ref().map(|export| &export.settings) != settings.as_ref() {
            *export = None;
            *export = settings.and_then(|settings| {
                HepExport::start(settings, &self.taps, Arc::clone(&self.counters))
                    .inspect_err(|error| tracing::error!("cannot export HEP: {error}"))
                    .ok()
            });
        }
    }

    /// Writes and sends what the workers have left, once they have stopped.
    pub fn finish(&self) {
        *self.hep.lock() = None;
        self.records.switch_to(None);
    }
}
