//! From a request's routing decision to what the proxy does next.

use std::sync::Arc;

use super::privacy::Withheld;
use super::send::Sender;
use super::targets::{Attempt, Planner};
use super::transaction::OnRelease;
use crate::engine::context::decide;
use crate::engine::record::Record;
use crate::engine::{Counter, redirect};
use crate::number::Number;
use crate::route::{Call, Decision, Dip, Flow, Purpose, Refusal, RemoteDip};
use crate::sip::{Message, Status};

pub enum Next {
    Try(Targets),
    /// Wait for this remote dip, and plan again.
    Ask(Arc<RemoteDip>, Number),
    /// With whole header rows to add.
    Answer(Status, Counter, Box<[u8]>),
}

#[derive(Default)]
pub struct Targets {
    /// In the order tried.
    pub attempts: Vec<Attempt>,
    pub is_emergency: bool,
    /// They come from the request's own Route.
    pub follows_route: bool,
    /// What a release by a next hop leads to.
    pub on_release: OnRelease,
}

impl Next {
    pub fn refuse((status, outcome): (Status, Counter)) -> Self {
        Self::Answer(status, outcome, Box::default())
    }
}

impl Planner {
    /// `arrival` is the flow that the request came over.
    #[inline]
    pub fn plan(
        &mut self,
        sender: &Sender,
        call: &Call,
        (request, arrival): (&Message, &Flow),
        call_hash: u32,
    ) -> Next {
        let routing = sender.routing;
        let is_recorded = routing.policy.records_calls && call.purpose.effects().sets_up_call;
        self.description.clear();
        let planned = decide(routing, sender.caches, sender.counters, call, |call, decision| {
            if call.purpose.effects().sets_up_call {
                sender.counters.note(decision);
            }
            if call.purpose.effects().checks_caller {
                sender.counters.note_rules(decision, &routing.policy.rules);
            }
            let next = self.next_for(sender, call, decision, (request, arrival), call_hash);
            let follows_route = matches!(next, Next::Try(Targets { follows_route: true, .. }));
            if follows_route {
                sender.count(Counter::RouteFollowed);
            }
            if is_recorded {
                let record =
                    Record(&mut self.description).describe(routing, Some(request), call, Some(decision));
                if let Next::Answer(_, outcome, _) = next {
                    record.next_hop(redirect::first_named(routing, decision, outcome), None);
                } else if follows_route {
                    record.follows_route();
                }
            }
            next
        });
        planned.unwrap_or_else(|(dip, number)| {
            if is_recorded {
                Record(&mut self.description).describe(routing, Some(request), call, None);
            }
            Next::Ask(dip, number)
        })
    }

    /// The same plan, for a call that has been counted and recorded already.
    pub fn foresee(
        &mut self,
        sender: &Sender,
        call: &Call,
        arrived: (&Message, &Flow),
        call_hash: u32,
    ) -> Next {
        let next = decide(sender.routing, sender.caches, sender.counters, call, |call, decision| {
            self.next_for(sender, call, decision, arrived, call_hash)
        });
        next.unwrap_or_else(|(dip, number)| Next::Ask(dip, number))
    }

    #[inline]
    fn next_for(
        &mut self,
        sender: &Sender,
        call: &Call,
        decision: &Decision,
        (request, arrival): (&Message, &Flow),
        call_hash: u32,
    ) -> Next {
        let routing = sender.routing;
        // A reload may have changed the mode of a call that is already being proxied.
        if call.peer.is_proxied() && !decision.is_proxied(call) {
            let mut out = self.scratch();
            let answer = redirect::write_headers(&mut out, routing, call, decision);
            return Next::Answer(answer.status, answer.outcome, out.written().into());
        }
        let is_emergency = decision.dip == Some(Dip::Emergency);
        let may_follow_route = !request.route.is_empty()
            && call.purpose != Purpose::Dialog
            && matches!(decision.route, Ok(_) | Err(Refusal::NoRoute | Refusal::NotANumber));
        let mut attempts = if may_follow_route {
            self.follow_route(sender, call, decision, request, arrival)
        } else {
            Vec::new()
        };
        let follows_route = !attempts.is_empty();
        if !follows_route {
            match decision.route.and_then(|route| route.ok_or(Refusal::NoRoute)) {
                Ok(_) => self.add_route(&mut attempts, routing, call, decision, call_hash.into()),
                Err(reason) => {
                    let (status, outcome) = redirect::refusal(reason);
                    return Next::Answer(status, outcome, decision.reason_row().as_bytes().into());
                }
            }
            if !is_emergency {
                self.follow_kept(sender, &mut attempts, request, call_hash);
            }
        }
        if decision.withholds_caller() {
            attempts.iter_mut().for_each(|attempt| attempt.withheld = Withheld::Sender);
        }
        Next::Try(Targets {
            attempts,
            follows_route,
            is_emergency,
            on_release: match decision.release_code(&routing.policy.network) {
                _ if !call.purpose.effects().sets_up_call => OnRelease::Relay,
                Some(code) => OnRelease::Answer(code),
                None if decision.dip == Some(Dip::AwaitingRelease) => OnRelease::Dip,
                None => OnRelease::Relay,
            },
        })
    }
}
