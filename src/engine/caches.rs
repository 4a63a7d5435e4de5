//! The caches that a router's engines share: remote dips' answers, and redirects that may
//! be kept. Only calls that need one of these touch it, and those take one of many locks.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use quick_cache::sync::Cache;

use super::loss_shares::LossShares;
use super::strangers::Strangers;
use crate::number::Number;
use crate::route::{RemoteAnswer, RemoteDip};
use crate::snapshot::Timestamp;

const MAX_REDIRECTS: usize = 65_536;
/// For a redirect's Request-URI and Contacts together.
const MAX_REDIRECT_BYTES: usize = 1024;

#[derive(Debug)]
pub struct Caches {
    answers: Cache<(u64, Number), Arc<RemoteAnswer>>,
    /// By the next hop that sent it, and the Request-URI that it was for.
    redirects: Cache<(SocketAddr, Box<[u8]>), KeptRedirect>,
    /// When the last of them expires, so that calls need not look while there are none.
    redirects_end_ms: AtomicU64,
    pub(super) loss_shares: LossShares,
    pub strangers: Strangers,
}

#[derive(Clone, Debug)]
pub(super) struct KeptRedirect {
    /// The values of its Contact headers, as one list.
    pub contacts: Arc<[u8]>,
    pub until_ms: u64,
    /// It is a learned 301, whose row is not in the table yet.
    pub is_being_learned: bool,
}

impl Default for Caches {
    fn default() -> Self {
        Self::new(Self::DEFAULT_ANSWERS)
    }
}

impl Caches {
    pub const DEFAULT_ANSWERS: usize = 250_000;

    pub fn new(most_answers: usize) -> Self {
        Self {
            answers: Cache::new(most_answers),
            redirects: Cache::new(MAX_REDIRECTS),
            redirects_end_ms: AtomicU64::new(0),
            loss_shares: LossShares::default(),
            strangers: Strangers::default(),
        }
    }

    pub fn answer(&self, dip: &RemoteDip, number: Number, now: Timestamp) -> Option<Arc<RemoteAnswer>> {
        self.answers.get(&(dip.id, number)).filter(|answer| answer.holds_until > now)
    }

    pub fn keep_answer(&self, dip: &RemoteDip, answer: &Arc<RemoteAnswer>, now: Timestamp) {
        if answer.holds_until > now {
            self.answers.insert((dip.id, answer.number), Arc::clone(answer));
        }
    }

    pub fn answers_kept(&self) -> usize {
        self.answers.len()
    }

    /// Called once their rows are in the table. If they stayed cached, a rollback would not undo them.
    pub fn forget_learned_redirects(&self) {
        self.redirects.retain(|_, redirect| !redirect.is_being_learned);
    }

    #[inline]
    pub(super) fn redirect(&self, hop: SocketAddr, uri: &[u8], now_ms: u64) -> Option<KeptRedirect> {
        (now_ms < self.redirects_end_ms.load(Relaxed))
            .then(|| self.redirects.get(&(hop, uri.into())))?
            .filter(|kept| now_ms < kept.until_ms)
    }

    pub(super) fn keep_redirect(&self, hop: SocketAddr, uri: &[u8], redirect: KeptRedirect) {
        if uri.len() + redirect.contacts.len() <= MAX_REDIRECT_BYTES {
            self.redirects_end_ms.fetch_max(redirect.until_ms, Relaxed);
            self.redirects.insert((hop, uri.into()), redirect);
        }
    }
}
