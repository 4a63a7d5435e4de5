//! Routes from lists: the most specific row whose `via` names a peer that can take the call.

use arrayvec::ArrayVec;

use super::{Call, MAX_PEERS_PER_ROUTE, Numbering, PeerId, Peers, Policy, Route};
use crate::number::Number;
use crate::snapshot::{Extras, Pattern, Validity};

/// What the lists of routes have said of a call.
#[derive(Clone, Debug)]
pub struct Listing<'a> {
    /// That of the row that gives the route, if one does.
    pub pattern: Option<Pattern>,
    /// In the order tried.
    pub via: ArrayVec<PeerId, MAX_PEERS_PER_ROUTE>,
    /// The first name that was skipped because no peer with a `to` has it, and how many were.
    pub unknown: (&'a [u8], u32),
    pub validity: Validity,
}

impl<'a> Listing<'a> {
    pub(super) const EMPTY: Self =
        Self { pattern: None, via: ArrayVec::new_const(), unknown: (&[], 0), validity: Validity::UNLIMITED };

    /// Only a row for fewer than `coverage` numbers counts, so of two alike the earlier list's is taken.
    #[inline(never)]
    pub(super) fn search(
        &mut self,
        (number, mut coverage): (Number, u64),
        (policy, numbering): (&'a Policy, &'a Numbering),
        call: &Call,
    ) -> Option<&'a Route> {
        let mut chosen = None;
        for (name, route) in policy.routes.lists() {
            let Some(list) = numbering.lists.get(name) else { continue };
            let mut row = None;
            let (_, validity) =
                list.lookup_into(&call.query_for_callee(number, list.has_caller_rows()), &mut row);
            self.validity = self.validity.and(validity);
            let Some(row) = row.as_ref().filter(|row| row.pattern.coverage(number.length()) < coverage)
            else {
                continue;
            };
            let via = self.resolve(row.record.extras, &policy.peers);
            if !via.is_empty() {
                (self.pattern, self.via) = (Some(row.pattern), via);
                (chosen, coverage) = (Some(route), row.pattern.coverage(number.length()));
            }
        }
        chosen
    }

    #[inline]
    fn resolve(&mut self, columns: Extras<'a>, peers: &Peers) -> ArrayVec<PeerId, MAX_PEERS_PER_ROUTE> {
        let mut via = ArrayVec::new();
        for name in columns.via() {
            match (peers.next_hop_named(name), self.unknown) {
                (Some((id, peer)), _) if !peer.disabled && !via.contains(&id) => _ = via.try_push(id),
                (Some(_), _) => {}
                (None, (first, count)) => self.unknown = (if count == 0 { name } else { first }, count + 1),
            }
        }
        via
    }
}
