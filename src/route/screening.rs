//! Step 4 of the decision: the rules, in order.

use super::callee::marks_of;
use super::{Call, CallerKind, Condition, Numbering, Party, Policy, Rule, RuleAction};
use crate::number::{DialPlan, Number};
use crate::snapshot::{ListName, Query, Validity};

/// What became of one rule. A rule for other peers, or after a final one, has none.
#[derive(Clone, Copy, Debug)]
pub enum RuleVerdict<'a> {
    Matches,
    /// The first that does not hold.
    Fails(&'a Condition),
    /// It would refuse the call, but perhaps only because this list is not loaded.
    Spares(&'a ListName),
}

/// One call on its way through the rules.
pub struct Screener<'a, 'c> {
    policy: &'a Policy,
    numbering: Option<&'a Numbering>,
    call: &'c Call<'c>,
    /// As dialled.
    called: Option<Number>,
    /// Read when a rule first needs it.
    caller: Option<Option<Number>>,
    /// How long, and for whom, the result holds.
    pub validity: Validity,
}

impl<'a, 'c> Screener<'a, 'c> {
    pub fn new(
        policy: &'a Policy,
        numbering: Option<&'a Numbering>,
        call: &'c Call<'c>,
        called: Option<Number>,
    ) -> Self {
        Self { policy, numbering, call, called, caller: None, validity: Validity::UNLIMITED }
    }

    /// `hear` is given each rule that is tried, with its position.
    #[inline]
    pub fn run(&mut self, mut hear: impl FnMut(usize, &'a Rule, RuleVerdict<'a>)) {
        // That of an `allow` which might have taken the call. Only a list that names the call can then refuse it.
        let mut missing_allow_list = None;
        for (at, rule) in self.policy.rules.iter().enumerate().filter(|(_, rule)| rule.is_for(self.call.peer))
        {
            let (validity, mut conditions) = (self.validity, rule.conditions.iter());
            let verdict = match (conditions.find(|condition| !self.holds(condition)), rule.action) {
                (Some(failed), RuleAction::Allow) => {
                    let missing = self.missing_in(failed, true).filter(|_| {
                        conditions.all(|other| self.holds(other) || self.missing_in(other, true).is_some())
                    });
                    missing_allow_list = missing_allow_list.or(missing);
                    RuleVerdict::Fails(failed)
                }
                (Some(failed), _) => RuleVerdict::Fails(failed),
                (None, RuleAction::Refuse) => {
                    let own = rule.conditions.iter().find_map(|condition| self.missing_in(condition, false));
                    own.or(missing_allow_list.filter(|_| !rule.conditions.iter().any(Condition::needs_a_row)))
                        .map_or(RuleVerdict::Matches, RuleVerdict::Spares)
                }
                (None, _) => RuleVerdict::Matches,
            };
            if rule.action == RuleAction::Report {
                self.validity = validity;
            }
            hear(at, rule, verdict);
            if matches!(verdict, RuleVerdict::Matches) && rule.action.is_final() {
                return;
            }
        }
    }

    #[inline]
    fn holds(&mut self, condition: &Condition) -> bool {
        match condition {
            Condition::CallerIs(kind) => self.caller_is(*kind),
            Condition::Listed { party, is_in, lists } => {
                let number = if *party == Party::Caller { self.caller() } else { self.called };
                number.is_some_and(|number| lists.iter().any(|list| self.has(list, number))) == *is_in
            }
        }
    }

    /// A list that is not loaded, of a condition that asks for the number to be in it, or not to be.
    fn missing_in(&self, condition: &'a Condition, wants_in: bool) -> Option<&'a ListName> {
        let lists = condition.lists().map(|(_, list)| list);
        lists
            .filter(|_| condition.needs_a_row() == wants_in)
            .find(|list| self.numbering.is_none_or(|numbering| !numbering.lists.contains_key(*list)))
    }

    #[inline]
    fn has(&mut self, list: &ListName, number: Number) -> bool {
        let Some(list) = self.numbering.and_then(|numbering| numbering.lists.get(list)) else { return false };
        let (caller, mut row) = (if list.has_caller_rows() { self.caller() } else { None }, None);
        let (_, validity) = list.lookup_into(&Query { caller, ..self.call.query_for(number) }, &mut row);
        self.validity = self.validity.and(validity);
        row.is_some()
    }

    #[inline]
    fn caller(&mut self) -> Option<Number> {
        self.validity.is_for_any_caller = false;
        *self.caller.get_or_insert_with(|| self.call.caller())
    }

    fn caller_is(&mut self, kind: CallerKind) -> bool {
        let network = &self.policy.network;
        let Some(caller) = self.caller() else {
            let own = if self.call.unreadable_caller().is_some() {
                CallerKind::Invalid
            } else {
                CallerKind::Anonymous
            };
            return kind == own;
        };
        let national = network.plan.and_then(|plan| caller.digits().strip_prefix(plan.code.as_bytes()));
        let row = || {
            self.numbering.map(|numbering| network.rows_in(numbering).record(&self.call.query_for(caller)))
        };
        match kind {
            CallerKind::Anonymous => false,
            // An emergency service calls back from its short number.
            CallerKind::Invalid => {
                !DialPlan::is_valid(&caller)
                    && !network.emergency.iter().any(|number| Some(&number[..]) == national)
            }
            CallerKind::National => national.is_some(),
            CallerKind::International => national.is_none(),
            CallerKind::Ported => row().is_some_and(|row| row.rn_for(&caller).is_some()),
            CallerKind::Ours => row().is_some_and(|row| {
                network.hosts(
                    &caller,
                    row.hosted,
                    &marks_of(Some(&row), &caller),
                    network.ranges.matches(caller.digits()),
                )
            }),
        }
    }
}
