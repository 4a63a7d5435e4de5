//! The last few hosts that sent something and are no peer. A peer whose `from` is wrong shows here.

use std::net::SocketAddr;

use parking_lot::Mutex;

use crate::snapshot::Timestamp;

const KEPT: usize = 8;

/// The latest first, each with its time.
#[derive(Debug, Default)]
pub struct Strangers(Mutex<Vec<(SocketAddr, Timestamp)>>);

impl Strangers {
    /// In a flood some go unnoted, so that no worker waits.
    #[cold]
    pub fn note(&self, source: SocketAddr, now: Timestamp) {
        if let Some(mut latest) = self.0.try_lock() {
            latest.retain(|(known, _)| known.ip() != source.ip());
            latest.truncate(KEPT - 1);
            latest.insert(0, (source, now));
        }
    }

    pub fn latest(&self) -> Vec<(SocketAddr, Timestamp)> {
        self.0.lock().clone()
    }
}
