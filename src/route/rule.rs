//! One screening rule: which calls it is for, and what it does to them.

use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

use serde::Deserialize;

use super::Peer;
use crate::snapshot::ListName;

pub const MAX_RULES: usize = 256;

#[derive(Debug)]
pub struct Rule {
    pub name: String,
    /// Sorted. `None` is every peer.
    pub peers: Option<Vec<String>>,
    /// All must hold.
    pub conditions: Vec<Condition>,
    pub action: RuleAction,
    /// These two are for [`RuleAction::Refuse`].
    pub status: RuleStatus,
    /// A whole Reason row, or nothing.
    pub reason_row: String,
    /// Its slot in the workers' counters, which a router assigns; 0 is none.
    pub counter_slot: AtomicU16,
}

#[derive(Debug)]
pub enum Condition {
    CallerIs(CallerKind),
    /// The party's number is in one of the lists, or unless `is_in`, in none.
    Listed {
        party: Party,
        is_in: bool,
        lists: Vec<ListName>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Party {
    Caller,
    Called,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum CallerKind {
    Invalid,
    Anonymous,
    National,
    International,
    Ours,
    Ported,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RuleAction {
    Allow,
    Refuse,
    Withhold,
    Report,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RuleStatus {
    pub code: u16,
    /// It is the "603+" of ATIS-1000099, which has a phrase of its own.
    pub is_network_blocked: bool,
}

impl Rule {
    #[inline]
    pub fn is_for(&self, peer: &Peer) -> bool {
        self.peers.as_ref().is_none_or(|names| names.binary_search(&peer.name).is_ok())
    }

    #[inline]
    pub fn slot(&self) -> u16 {
        self.counter_slot.load(Relaxed)
    }

    pub fn lists(&self) -> impl Iterator<Item = &ListName> {
        self.conditions.iter().flat_map(Condition::lists).map(|(_, list)| list)
    }
}

impl Condition {
    /// Each with whose number is looked for in it.
    #[inline]
    pub fn lists(&self) -> impl Iterator<Item = (Party, &ListName)> {
        let (party, lists) = match self {
            Self::Listed { party, lists, .. } => (*party, &lists[..]),
            Self::CallerIs(_) => (Party::Caller, &[][..]),
        };
        lists.iter().map(move |list| (party, list))
    }

    /// Whether it holds only for numbers that a list has.
    pub fn needs_a_row(&self) -> bool {
        matches!(self, Self::Listed { is_in: true, .. })
    }
}

impl RuleAction {
    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    /// Whether no later rule is tried.
    #[inline]
    pub fn is_final(self) -> bool {
        matches!(self, Self::Allow | Self::Refuse)
    }
}

/// As the configuration has it.
impl std::fmt::Display for Condition {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::CallerIs(kind) => write!(formatter, "caller_is = {:?}", format!("{kind:?}").to_lowercase()),
            Self::Listed { party, is_in, lists } => {
                let (party, not) = (
                    if *party == Party::Caller { "caller" } else { "number" },
                    if *is_in { "" } else { "_not" },
                );
                match &lists[..] {
                    [only] => write!(formatter, "{party}{not}_in = {only:?}"),
                    _ => write!(formatter, "{party}{not}_in = {lists:?}"),
                }
            }
        }
    }
}
