//! How a transaction answers each event: a response, a retransmission, an ACK, a CANCEL or a timer.
//! Next hops are tried one after another, so at most one branch is awaited.

use super::follow::{Followed, MAX_REDIRECTS};
use super::forward::has_second_via;
use super::send::Sender;
use super::targets::{MAX_ATTEMPTS, Planner};
use super::transaction::{
    Branch, Cancel, ClientState, LateDip, NEVER, Retransmit, ServerState, T2_MS, TIMEOUT_MS, TIMER_C_MS,
    Transaction,
};
use crate::engine::{Counter, Verdict};
use crate::route::Remote;
use crate::sip::{Message, Status, Via};

pub(super) const CANCELLED: (Status, Counter) = (Status::TERMINATED, Counter::Cancel);

impl Transaction {
    pub(super) fn start_branch(&mut self, sender: &mut Sender, request: &Message, index: usize) {
        match sender.first_copy(self, request, index) {
            Some(flow) => self.with_branch(index, |branch| {
                branch.has_moved_to_tcp = flow.transport != branch.attempt.flow.transport;
                branch.retransmit = Retransmit::start(&flow, sender.now.ticks_ms);
            }),
            None => {
                self.with_branch(index, close);
                self.answer(sender, request, (Status::TOO_LARGE, Counter::AnswerTooLarge));
            }
        }
    }

    /// A response to the request, from the next hop at `index`. False if it is of no use.
    pub fn on_response(
        &mut self,
        sender: &mut Sender,
        planner: &mut Planner,
        index: usize,
        code: u16,
        response: &Message,
        via: &Via,
    ) -> bool {
        let now = sender.now.ticks_ms;
        if let Some(attempt) = self.branch(index).map(|branch| &branch.attempt) {
            attempt.hop.iter().for_each(|hop| hop.health.note_answer());
            sender.is_from_outside |= attempt.is_outside_trust_domain();
        }
        if code >= 200 {
            self.note_ending(index, Some(code));
        }
        if self.is_invite && code / 100 == 2 {
            self.on_acceptance(sender, index, code, response, via);
            return true;
        }
        let is_invite = self.is_invite;
        let progress_timeout =
            (is_invite && code == 100).then(|| self.progress_timeout_ms(index, now)).flatten();
        let Some(branch) = self.branch(index) else { return false };
        let (was_awaited, was_open) = (branch.is_awaited(), branch.is_open());
        if code < 200 {
            if branch.state == ClientState::Calling {
                branch.state = ClientState::Proceeding;
                if is_invite {
                    branch.retransmit = Retransmit::OFF
                } else {
                    branch.retransmit.slow_to_t2()
                }
                if was_awaited && branch.cancel == Cancel::No {
                    branch.gives_up_at =
                        now + progress_timeout.unwrap_or(if is_invite { TIMER_C_MS } else { TIMEOUT_MS });
                    branch.awaits_progress = progress_timeout.is_some();
                }
            } else if is_invite && was_awaited && code > 100 && branch.cancel == Cancel::No {
                (branch.gives_up_at, branch.awaits_progress) = (now + TIMER_C_MS, false);
            }
            if was_open && branch.cancel == Cancel::Wanted {
                self.cancel_branch(sender, index);
            }
            let is_relayed = was_awaited && code > 100 && self.state == ServerState::Proceeding;
            if is_relayed {
                self.last_response = sender.relay(self, response, via);
            }
            return is_relayed;
        }

        if branch.state == ClientState::Accepted {
            return false;
        }
        // From a hop that was given up on, a success still means that the request was delivered, and a 6xx that no
        // other may take it. After our CANCEL, a 6xx is only the answer to that.
        let counts_late = code / 100 == 2 || code >= 600 && branch.cancel != Cancel::Sent;
        close(branch);
        if is_invite {
            sender.ack(self, index, response.to);
        }
        let is_relayed = self.state == ServerState::Proceeding && (was_awaited || was_open && counts_late);
        if is_relayed {
            self.on_final(sender, planner, index, code, response, via);
        }
        is_relayed
    }

    /// Every 2xx to an INVITE goes upstream, however late: it has made a dialog that only the caller can end.
    fn on_acceptance(&mut self, sender: &mut Sender, index: usize, code: u16, response: &Message, via: &Via) {
        sender.forward_response(self, response, via);
        self.with_branch(index, |branch| {
            close(branch);
            branch.state = ClientState::Accepted;
        });
        if self.state == ServerState::Proceeding {
            sender.record(self, Some(index), code, Counter::Forwarded);
            self.finish(sender, (ServerState::Accepted, Verdict::Served), Box::default());
        }
    }

    fn on_final(
        &mut self,
        sender: &mut Sender,
        planner: &mut Planner,
        index: usize,
        code: u16,
        response: &Message,
        via: &Via,
    ) {
        if self.fails_over(sender, index, code, response) || self.on_release(sender, planner, code) {
            return;
        }
        let Some(forwarding) = &mut self.forwarding else { return };
        let attempt = &forwarding.branches[index].attempt;
        let mut is_looping = false;
        let tries_another_hop = match code {
            300..=302 if attempt.is_trusted && !forwarding.is_cancelled => {
                let request = Message::of(&forwarding.request);
                let Followed { attempts: mut found, instead } =
                    planner.follow(sender, code, response, &request, attempt, self.call_hash);
                forwarding.redirects += 1;
                let was_followable = !found.is_empty() || instead.is_some();
                if let Some((next, contact)) = instead.filter(|_| forwarding.redirects <= MAX_REDIRECTS) {
                    forwarding.contact = Some(Box::new(contact));
                    return self.with_request(|this, request| this.carry_out(sender, next, request, None));
                }
                found.retain(|attempt| !forwarding.has_tried(attempt));
                if found.is_empty() || forwarding.redirects > MAX_REDIRECTS {
                    is_looping = was_followable && forwarding.untried.is_empty();
                } else {
                    sender.count(Counter::RedirectFollowed);
                    // The peer that redirected has dipped, so a later release must not cause a second dip.
                    forwarding.late_dip = LateDip::No;
                    // What the redirect added must not be lost by trying the same place without it.
                    forwarding.untried.retain(|old| !found.iter().any(|new| new.is_same_as(old)));
                    forwarding.untried.extend(found.into_iter().take(MAX_ATTEMPTS).rev());
                }
                was_followable
            }
            _ => false,
        };
        if !tries_another_hop && !has_second_via(response, via) {
            // Some phones answer a cancelled INVITE with only the CANCEL's Via. That cannot be relayed, so we answer in its place.
            let status =
                if code == Status::TERMINATED.code { Status::TERMINATED } else { Status::BAD_GATEWAY };
            return self
                .with_request(|this, request| this.answer(sender, request, (status, Counter::Forwarded)));
        }
        if !tries_another_hop {
            let relayed = sender.relay(self, response, via);
            sender.record(self, Some(index), code, Counter::Forwarded);
            return self.finish(sender, (ServerState::Completed, Verdict::Served), relayed);
        }
        self.with_request(|this, request| {
            if is_looping {
                this.answer(sender, request, (Status::LOOP, Counter::Loop))
            } else {
                this.try_next(sender, request)
            }
        });
    }

    /// The CANCEL that we sent to the next hop at `index` has been answered.
    pub fn on_cancel_response(&mut self, index: usize) {
        self.with_branch(index, |branch| {
            if branch.cancel == Cancel::Sent {
                branch.retransmit = Retransmit::OFF;
            }
        });
    }

    /// The request has been retransmitted. Returns whether it still needs a 100.
    pub fn on_retransmission(&self, sender: &mut Sender) -> bool {
        if matches!(self.state, ServerState::Proceeding | ServerState::Completed)
            && !self.last_response.is_empty()
        {
            sender.retransmit_response(self);
        }
        self.is_invite && self.state == ServerState::Proceeding && self.last_response.is_empty()
    }

    /// Returns whether the ACK was for our failure response. The ACK for a 2xx is not ours to keep.
    pub fn on_ack(&mut self) -> bool {
        if self.state == ServerState::Completed {
            (self.state, self.retransmit, self.last_response) =
                (ServerState::Confirmed, Retransmit::OFF, Box::default());
        }
        self.state != ServerState::Accepted
    }

    pub fn on_cancel(&mut self, sender: &mut Sender, cancel: &Message) {
        let is_pending = self.state == ServerState::Proceeding;
        let Some(forwarding) =
            self.forwarding.as_mut().filter(|forwarding| is_pending && !forwarding.is_cancelled)
        else {
            return;
        };
        (forwarding.is_cancelled, forwarding.untried) = (true, Vec::new());
        forwarding.cancel_reasons =
            cancel.rows_named("reason", "").take(4).flat_map(|reason| reason.row).copied().collect();
        if let LateDip::Awaited { .. } = forwarding.late_dip {
            return self.with_request(|this, request| this.answer(sender, request, CANCELLED));
        }
        let Some(index) = forwarding.branches.iter().position(Branch::is_awaited) else { return };
        // The caller has hung up, and should not wait half a minute for a silent hop.
        let soon = sender.now.ticks_ms + sender.routing.policy.proxy.response_timeout_ms;
        forwarding.branches[index].gives_up_at = soon;
        self.cancel_branch(sender, index);
    }

    pub fn on_timer(&mut self, sender: &mut Sender, planner: &mut Planner) {
        let (now, is_invite) = (sender.now.ticks_ms, self.is_invite);
        if self.dip_awaited_until() <= now {
            self.on_reply(sender, planner, Remote::Failed);
        }
        if self.retransmit.fires(now, T2_MS) {
            sender.count(Counter::Retransmitted);
            sender.retransmit_response(self);
        }
        let mut index = 0;
        while let Some(branch) = self.branch(index) {
            let is_cancelling = branch.cancel == Cancel::Sent;
            if branch.gives_up_at <= now {
                self.on_silence(sender, index);
            } else if branch.retransmit.fires(now, if is_invite && !is_cancelling { NEVER } else { T2_MS }) {
                sender.count(Counter::Retransmitted);
                if is_cancelling {
                    sender.cancel(self, index)
                } else {
                    sender.retransmit_request(self, index)
                }
            }
            index += 1;
        }
    }

    /// Stops waiting for a branch, and has it cancelled as soon as that is allowed.
    pub(super) fn abandon(&mut self, sender: &mut Sender, index: usize) {
        self.with_branch(index, |branch| {
            branch.gives_up_at = NEVER;
            if branch.cancel != Cancel::Sent {
                branch.retransmit = Retransmit::OFF;
            }
        });
        self.cancel_branch(sender, index);
    }

    fn cancel_branch(&mut self, sender: &mut Sender, index: usize) {
        let is_invite = self.is_invite;
        let Some(branch) = self
            .branch(index)
            .filter(|branch| is_invite && branch.is_open() && branch.cancel != Cancel::Sent)
        else {
            return;
        };
        if branch.state == ClientState::Calling {
            branch.cancel = Cancel::Wanted;
            return;
        }
        let now = sender.now.ticks_ms;
        branch.cancel = Cancel::Sent;
        branch.retransmit = if branch.has_moved_to_tcp {
            Retransmit::OFF
        } else {
            Retransmit::start(&branch.attempt.flow, now)
        };
        sender.cancel(self, index);
        // Long enough to acknowledge the 487. This happens once for each branch, so it cannot go on for ever.
        self.ends_at = self.ends_at.max(now + TIMEOUT_MS);
    }

    /// Ends it with a response of our own. The outcome is for its call record.
    pub(super) fn answer(&mut self, sender: &mut Sender, request: &Message, ending: (Status, Counter)) {
        self.answer_with(sender, request, ending, &[]);
    }

    pub(super) fn answer_with(
        &mut self,
        sender: &mut Sender,
        request: &Message,
        (status, outcome): (Status, Counter),
        headers: &[u8],
    ) {
        let response = sender.answer(self, request, status, headers);
        // A redirect's record already names the peer of its first Contact.
        let last_tried =
            self.forwarding.as_ref().and_then(|forwarding| forwarding.branches.len().checked_sub(1));
        sender.record(self, last_tried.filter(|_| outcome != Counter::Redirected), status.code, outcome);
        let verdict = match outcome {
            Counter::Forwarded | Counter::Cancel => Verdict::Served,
            _ => outcome.verdict().unwrap_or(Verdict::Refused),
        };
        self.finish(sender, (ServerState::Completed, verdict), response);
    }

    /// A final response has gone upstream.
    fn finish(&mut self, sender: &mut Sender, (state, verdict): (ServerState, Verdict), response: Box<[u8]>) {
        sender.counters.add_proxied(self.upstream_slot, verdict);
        let now = sender.now.ticks_ms;
        (self.state, self.last_response, self.ends_at) = (state, response, now + TIMEOUT_MS);
        if self.is_invite && state == ServerState::Completed {
            self.retransmit = Retransmit::start(&self.upstream.flow, now);
        }
        let Some(forwarding) = &mut self.forwarding else { return };
        (forwarding.untried, forwarding.late_dip, forwarding.description) =
            (Vec::new(), LateDip::No, Box::default());
        // Only an INVITE's branches can need an ACK or a CANCEL, and an accepted one needs neither.
        if !self.is_invite || forwarding.branches.iter().all(|branch| branch.state == ClientState::Accepted) {
            self.forwarding = None;
        } else if let Some(index) = forwarding.branches.iter().position(Branch::is_awaited) {
            self.abandon(sender, index);
        }
    }

    fn with_branch(&mut self, index: usize, change: impl FnOnce(&mut Branch)) {
        self.branch(index).map(change);
    }

    /// Runs `work` with the stored request, parsed. It is copied, since `work` may drop the original.
    pub(super) fn with_request(&mut self, work: impl FnOnce(&mut Self, &Message)) {
        if let Some(bytes) = self.forwarding.as_ref().map(|forwarding| forwarding.request.clone()) {
            work(self, &Message::of(&bytes));
        }
    }
}

fn close(branch: &mut Branch) {
    (branch.state, branch.retransmit, branch.gives_up_at) = (ClientState::Completed, Retransmit::OFF, NEVER);
}
