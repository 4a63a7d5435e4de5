//! One worker's counters. Only that worker writes them, so adding needs no atomic
//! read-modify-write, and no other worker's counters share their cache lines.

use std::sync::atomic::{AtomicU64, Ordering};

use super::{Counter, Verdict};
use crate::route::{Callee, Decision, Peer, Rule};

/// So many peers have counts of their own, and so many rules. Further ones count only in the totals.
pub const MAX_COUNTER_SLOTS: usize = 1023;

/// Aligned to a pair of cache lines, which is what processors fetch together.
#[derive(Debug)]
#[repr(align(128))]
pub struct Counters {
    totals: [AtomicU64; Counter::ALL.len()],
    /// By a peer's slot, and then by verdict.
    peers: [[AtomicU64; 2]; MAX_COUNTER_SLOTS + 1],
    /// By a rule's slot.
    rule_matches: [AtomicU64; MAX_COUNTER_SLOTS + 1],
}

impl Default for Counters {
    fn default() -> Self {
        Self {
            totals: [const { AtomicU64::new(0) }; _],
            peers: [const { [const { AtomicU64::new(0) }; _] }; _],
            rule_matches: [const { AtomicU64::new(0) }; _],
        }
    }
}

impl Counters {
    /// For the owning worker only.
    #[inline]
    pub fn add(&self, counter: Counter, amount: u64) {
        self.set(counter, self.get(counter) + amount);
    }

    #[inline]
    pub(super) fn add_for_peer(&self, slot: u16, verdict: Verdict) {
        if let Some(count) = self.place_of(slot, verdict) {
            count.store(count.load(Ordering::Relaxed) + 1, Ordering::Relaxed);
        }
    }

    /// A forwarded request of the peer at `slot` has ended.
    #[inline]
    pub(super) fn add_proxied(&self, slot: u16, verdict: Verdict) {
        self.add(
            if verdict == Verdict::Served { Counter::ProxiedServed } else { Counter::ProxiedRefused },
            1,
        );
        self.add_for_peer(slot, verdict);
    }

    pub fn get_for_peer(&self, peer: &Peer, verdict: Verdict) -> u64 {
        self.place_of(peer.slot(), verdict).map_or(0, |count| count.load(Ordering::Relaxed))
    }

    #[inline]
    fn place_of(&self, slot: u16, verdict: Verdict) -> Option<&AtomicU64> {
        Some(&self.peers.get(usize::from(slot))?[verdict as usize])
    }

    pub fn get_for_rule(&self, rule: &Rule) -> u64 {
        self.rule_matches.get(usize::from(rule.slot())).map_or(0, |count| count.load(Ordering::Relaxed))
    }

    /// Counts the rules that a new call has matched.
    #[inline]
    pub(super) fn note_rules(&self, decision: &Decision, rules: &[Rule]) {
        let Some(screening) = &decision.screening else { return };
        for count in
            screening.matched(rules).filter_map(|rule| self.rule_matches.get(usize::from(rule.slot())))
        {
            count.store(count.load(Ordering::Relaxed) + 1, Ordering::Relaxed);
        }
    }

    /// Counts a decision's dip, its check of the caller, and what lists did to it.
    #[inline]
    pub(super) fn note(&self, decision: &Decision) {
        decision.dip.into_iter().for_each(|dip| self.add(dip.into(), 1));
        decision.caller.into_iter().for_each(|verdict| self.add(verdict.into(), 1));
        if decision.callee.as_ref().is_some_and(Callee::has_fallen_back) {
            self.add(Counter::FellBack, 1);
        }
        if decision.callee.as_ref().is_some_and(|callee| callee.is_overridden) {
            self.add(Counter::Overridden, 1);
        }
        if let Some(listing) = &decision.listing {
            self.add(Counter::RoutedByList, u64::from(listing.pattern.is_some() && decision.route.is_ok()));
            self.add(Counter::UnknownPeer, listing.unknown.1.into());
        }
    }

    #[inline]
    pub fn set(&self, counter: Counter, value: u64) {
        self.totals[counter as usize].store(value, Ordering::Relaxed);
    }

    #[inline]
    pub fn get(&self, counter: Counter) -> u64 {
        self.totals[counter as usize].load(Ordering::Relaxed)
    }
}
