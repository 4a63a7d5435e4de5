//! The digests of a node's latest generations, and whether other nodes' agree with them.

use std::collections::{BTreeSet, VecDeque};

use parking_lot::Mutex;

use crate::fleet::Report;
use crate::store::{Digester, Generation, Manifest};

/// Others may be this many behind, and still be compared with.
const KEPT: usize = 256;
const REPORTED: usize = 16;
/// An overlay of this size takes about a millisecond.
const QUICK_OVERLAY_PATTERNS: u64 = 8192;

#[derive(Debug, Default)]
pub struct Digests {
    /// With the manifest that was last digested. That changes with a merge, so a merge is verified too.
    digester: Mutex<(Digester, Option<Manifest>)>,
    /// By the id of the position, newest first.
    known: Mutex<VecDeque<(u64, String)>>,
    /// The instances that differed when there was last a generation to compare by.
    differing: Mutex<BTreeSet<u64>>,
}

impl Digests {
    /// It reads the whole of a base that it has not seen.
    pub fn take(&self, live: &Generation) {
        self.take_with(&mut self.digester.lock(), live);
    }

    pub fn take_if_quick(&self, live: &Generation) {
        let is_small =
            live.parts().map(|(_, table)| table.overlay_patterns()).sum::<u64>() <= QUICK_OVERLAY_PATTERNS;
        if let Some(mut digester) = self.digester.try_lock().filter(|it| is_small && it.0.knows(live)) {
            self.take_with(&mut digester, live);
        }
    }

    fn take_with(&self, (digester, last): &mut (Digester, Option<Manifest>), live: &Generation) {
        let Some(position) = live.manifest.position else { return };
        if last.as_ref() != Some(&live.manifest) {
            *last = Some(live.manifest.clone());
            let (digest, mut known) = (format!("{:016x}", digester.digest(live)), self.known.lock());
            known.retain(|(id, _)| *id != position.id);
            known.push_front((position.id, digest));
            known.truncate(KEPT);
        }
    }

    pub fn at(&self, id: u64) -> Option<String> {
        self.known.lock().iter().find(|(own, _)| *own == id).map(|(_, digest)| digest.clone())
    }

    pub fn latest(&self) -> Vec<(u64, String)> {
        self.known.lock().iter().take(REPORTED).cloned().collect()
    }

    /// Going by the latest generation that both have digested.
    pub fn differ_from(&self, report: &Report) -> bool {
        let mut differing = self.differing.lock();
        match report.known_digests().find_map(|(id, theirs)| Some(self.at(id)? != theirs)) {
            Some(true) => _ = differing.insert(report.instance),
            Some(false) => _ = differing.remove(&report.instance),
            None => {}
        }
        differing.contains(&report.instance)
    }

    pub fn forget_all_but(&self, is_heard: impl Fn(&u64) -> bool) {
        self.differing.lock().retain(is_heard);
    }
}
