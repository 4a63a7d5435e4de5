//! Which next hop a request goes to, and what makes it move on to another: a refusal, silence or a transport error.

use super::machine::CANCELLED;
use super::send::Sender;
use super::targets::{Attempt, MAX_ATTEMPTS};
use super::transaction::{Branch, Cancel, ClientState, Forwarding, Retransmit, TIMEOUT_MS, Transaction};
use crate::engine::{Counter, Leg};
use crate::sip::{Message, Status, scan_seconds};

/// A next hop cannot put itself out of service for longer than this.
const MAX_RETRY_AFTER_MS: u64 = 3_600_000;
/// After TCP has failed for a large request, UDP is used for this long.
const AVOID_TCP_MS: u64 = 60_000;

impl Forwarding {
    /// The position of the best untried hop that is in service.
    fn next_in_service(&self, now_ms: u64) -> Option<usize> {
        self.untried.iter().rposition(|attempt| self.ignores_health || attempt.is_in_service(now_ms))
    }

    fn has_another_hop(&self) -> bool {
        !self.untried.is_empty() && self.branches.len() < MAX_ATTEMPTS
    }

    /// Keeps the lowest code (RFC 3261 16.7). A 503 would tell the caller that we are out of service ourselves.
    fn note_refusal(&mut self, code: u16) {
        self.refusal = [self.refusal, Some(if code == 503 { 500 } else { code })].into_iter().flatten().min();
    }
}

impl Transaction {
    /// Sends the request to the next hop, or answers upstream if none is left. Those that are out of service are the
    /// last resort. `request` is the stored request, parsed.
    pub fn try_next(&mut self, sender: &mut Sender, request: &Message) {
        let now = sender.now.ticks_ms;
        let Some(forwarding) = &mut self.forwarding else { return };
        if !forwarding.has_another_hop() {
            let (status, outcome) = match forwarding.refusal {
                _ if forwarding.is_cancelled => return self.answer(sender, request, CANCELLED),
                None if !forwarding.branches.is_empty() => (Status::TIMEOUT, Counter::TimedOut),
                None | Some(500) => (Status::SERVER_ERROR, Counter::NoNextHop),
                Some(code) => (Status::failure(code), Counter::NoNextHop),
            };
            sender.count(outcome);
            return self.answer(sender, request, (status, outcome));
        }
        let in_service = forwarding.next_in_service(now);
        let attempt = forwarding.untried.remove(in_service.unwrap_or(forwarding.untried.len() - 1));
        attempt.hop.iter().for_each(|hop| hop.health.note_attempt(now));
        if in_service.is_none() {
            sender.count(Counter::LastResort);
            // Its silence is no news, so the caller is told what it would have been without the attempt.
            if forwarding.branches.is_empty() {
                forwarding.note_refusal(503);
            }
        }
        if !forwarding.branches.is_empty() {
            sender.count(Counter::Failover);
        }
        let is_best_hope = in_service.is_some() && forwarding.next_in_service(now).is_none();
        let is_taken = |leg| forwarding.branches.iter().any(|branch| branch.leg == leg);
        let leg = Leg::toward(attempt.flow.remote, self.key, is_taken);
        forwarding.branches.push(Branch {
            leg,
            attempt,
            has_moved_to_tcp: false,
            awaits_progress: false,
            state: ClientState::Calling,
            cancel: Cancel::No,
            retransmit: Retransmit::OFF,
            gives_up_at: now
                + if is_best_hope { TIMEOUT_MS } else { sender.routing.policy.proxy.response_timeout_ms },
        });
        let index = forwarding.branches.len() - 1;
        self.start_branch(sender, request, index);
    }

    /// How long the hop at `index` may stay at 100. With no other hop in service, there is no reason to hurry it.
    pub(super) fn progress_timeout_ms(&self, index: usize, now_ms: u64) -> Option<u64> {
        let forwarding = self.forwarding.as_ref()?;
        let timeout = forwarding.branches.get(index)?.attempt.hop.as_ref()?.failover.progress_timeout_ms?;
        forwarding.next_in_service(now_ms).filter(|_| forwarding.has_another_hop()).map(|_| timeout)
    }

    /// Returns whether a final response from the hop at `index` has been dealt with, and is not to be relayed.
    pub(super) fn fails_over(
        &mut self,
        sender: &mut Sender,
        index: usize,
        code: u16,
        response: &Message,
    ) -> bool {
        let Some(forwarding) = self.forwarding.as_mut().filter(|_| code >= 400) else { return false };
        let hop = forwarding.branches[index].attempt.hop.as_ref();
        let is_listed = hop.map_or(code == 503, |hop| hop.failover.codes.contains(&code));
        if code == 503 {
            let seconds = response.values_named("retry-after", "").next().and_then(scan_seconds);
            if let Some((hop, seconds)) = hop.zip(seconds) {
                hop.health.take_out_of_service_until(
                    sender.now.ticks_ms + (u64::from(seconds) * 1000).min(MAX_RETRY_AFTER_MS),
                );
            }
            if !is_listed {
                forwarding.untried.clear();
            }
        } else if !(is_listed && forwarding.has_another_hop()) {
            return false;
        }
        forwarding.note_refusal(code);
        self.with_request(|this, request| this.try_next(sender, request));
        true
    }

    /// The hop at `index` has been waited for long enough.
    pub(super) fn on_silence(&mut self, sender: &mut Sender, index: usize) {
        self.note_ending(index, None);
        let is_new_call = self.is_new_call();
        let Some(forwarding) = &mut self.forwarding else { return };
        let branch = &forwarding.branches[index];
        match (branch.state, branch.cancel) {
            // Other requests may rightly get no provisional response, so their silence says less.
            (ClientState::Calling, Cancel::No) if is_new_call => note_failure(sender, &branch.attempt),
            (ClientState::Proceeding, Cancel::No) if branch.awaits_progress => {
                sender.count(Counter::ProgressTimedOut)
            }
            // The call was being served, so no other hop is tried.
            (ClientState::Proceeding, _) => (forwarding.untried, forwarding.refusal) = (Vec::new(), None),
            _ => {}
        }
        self.abandon(sender, index);
        self.with_request(|this, request| this.try_next(sender, request));
    }

    /// The request could not be delivered to the next hop at `index`.
    pub fn on_transport_error(&mut self, sender: &mut Sender, index: usize) {
        let (now, response_timeout) = (sender.now.ticks_ms, sender.routing.policy.proxy.response_timeout_ms);
        let Some(branch) = self.unanswered_branch(index) else { return };
        if branch.has_moved_to_tcp && branch.cancel == Cancel::No {
            branch.attempt.may_move_to_tcp = false;
            branch.attempt.hop.iter().for_each(|hop| hop.health.avoid_tcp_until(now + AVOID_TCP_MS));
            branch.gives_up_at = branch.gives_up_at.max(now + response_timeout);
            return self.with_request(|this, request| this.start_branch(sender, request, index));
        }
        sender.count(Counter::TransportError);
        note_failure(sender, &branch.attempt);
        self.note_ending(index, None);
        self.forwarding.iter_mut().for_each(|forwarding| forwarding.note_refusal(503));
        self.abandon(sender, index);
        self.with_request(|this, request| this.try_next(sender, request));
    }

    /// A request with nowhere better to go is still retransmitted for a while, since its hop may only be restarting.
    pub fn on_icmp_error(&mut self, sender: &mut Sender, index: usize) {
        let (now, is_new_call) = (sender.now.ticks_ms, self.purpose.effects().sets_up_call);
        if self.unanswered_branch(index).is_none() {
            return;
        }
        let Some(forwarding) = &mut self.forwarding else { return };
        sender.count(Counter::IcmpError);
        if forwarding.next_in_service(now).is_some() {
            self.on_transport_error(sender, index);
        } else if is_new_call {
            forwarding.note_refusal(503);
            let branch = &mut forwarding.branches[index];
            note_failure(sender, &branch.attempt);
            branch.gives_up_at =
                branch.gives_up_at.min(now + sender.routing.policy.proxy.response_timeout_ms);
        }
    }

    /// Counts, once, how a call ended at the hop at `index`. `None` is for no final response.
    #[inline]
    pub(super) fn note_ending(&mut self, index: usize, code: Option<u16>) {
        let is_new_call = self.is_new_call();
        let branch = self.branch(index).filter(|branch| is_new_call && branch.is_awaited());
        if let Some(hop) = branch.and_then(|branch| branch.attempt.hop.as_ref()) {
            hop.health.note_ending(code);
        }
    }

    fn unanswered_branch(&mut self, index: usize) -> Option<&mut Branch> {
        self.branch(index).filter(|branch| branch.state == ClientState::Calling && branch.is_awaited())
    }
}

fn note_failure(sender: &Sender, attempt: &Attempt) {
    if attempt.hop.as_ref().is_some_and(|hop| hop.health.note_failure(sender.now.ticks_ms)) {
        sender.count(Counter::HopRested);
    }
}
