//! Where the lists and the configuration do not fit each other.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::route::Policy;
use crate::snapshot::{ListName, Record, Records, Table};
use crate::store::{Generation, StoreError};
use crate::wording::some_of;

const PEERS_NAMED: usize = 10;

/// A message for each list that the policy names and that is not loaded.
pub fn missing_lists(policy: &Policy, generation: Option<&Generation>) -> Vec<String> {
    let missing = policy
        .lists()
        .into_iter()
        .filter(|list| generation.is_none_or(|live| !live.lists.contains_key(list)));
    missing
        .map(|list| {
            missing_list(list, generation.and_then(|live| live.unloadable.get(list).map(Arc::as_ref)))
        })
        .collect()
}

/// With no `error`, the list does not exist.
pub fn missing_list(list: &ListName, error: Option<&StoreError>) -> String {
    let cause = error.map(|error| format!("{error}; ")).unwrap_or_default();
    format!(
        "{list} is not loaded, and counts as empty: {cause}load it with `portway build --list {} FILE`",
        list.as_str()
    )
}

/// A warning if a list of routes names peers that cannot take calls.
pub fn unknown_peers(policy: &Policy, name: &ListName, list: &Table) -> Option<String> {
    let is_unknown = |peer: &&[u8]| policy.peers.next_hop_named(peer).is_none();
    let has_unknown = |record: &Record| record.extras.via().any(|peer| is_unknown(&peer));
    let entries = list.may_have(has_unknown).then(|| list.entries())?;
    let rows: Vec<_> =
        entries.flat_map(|(_, cell)| Records(cell)).filter(has_unknown).map(|row| row.extras).collect();
    let peers: BTreeSet<&[u8]> = rows.iter().flat_map(|columns| columns.via()).filter(is_unknown).collect();
    let named = peers.iter().take(PEERS_NAMED).map(|peer| format!("{:?}", String::from_utf8_lossy(peer)));
    (!rows.is_empty()).then(|| {
        format!(
            "{} row(s) of {name} name peers that the configuration lacks, or that have no `to`, and calls skip those: {}",
            rows.len(),
            some_of(named, peers.len() as u64, ", ")
        )
    })
}
