//! Warns when a list of routes names peers that cannot take calls, after each change to it or to the configuration.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use super::LiveRouting;
use crate::report::unknown_peers;
use crate::route::Policy;
use crate::snapshot::ListName;

#[derive(Debug, Default)]
pub struct ListWatch {
    policy: Weak<Policy>,
    /// The ids of the files that were last read.
    read: BTreeMap<ListName, Vec<u64>>,
}

impl ListWatch {
    pub fn step(&mut self, live: &LiveRouting) {
        let routing = live.current();
        if !Weak::ptr_eq(&self.policy, &Arc::downgrade(&routing.policy)) {
            *self = Self { policy: Arc::downgrade(&routing.policy), read: BTreeMap::new() };
        }
        let loaded = |(name, _)| routing.numbering.as_ref()?.lists.get_key_value(name);
        for (name, list) in routing.policy.routes.lists().filter_map(loaded) {
            let files: Vec<u64> = list.files().map(|file| file.id()).collect();
            if self.read.insert(name.clone(), files.clone()) != Some(files) {
                unknown_peers(&routing.policy, name, list).inspect(|warning| tracing::warn!("{warning}"));
            }
        }
    }
}
