//! A transaction whose dip comes late: when a remote source has answered, or a next hop has released the call.

use super::follow::keep_secure;
use super::plan::Next;
use super::privacy::Withheld;
use super::send::Sender;
use super::targets::{MAX_ATTEMPTS, Planner};
use super::transaction::{LateDip, OnRelease, Transaction};
use crate::engine::{Counter, Waiter, redirect};
use crate::route::{Call, Purpose, Refusal, Remote};
use crate::sip::{Message, StartLine, Status, Uri};

/// The dip's own deadline answers first; this is for a reply that is lost on its way to us.
const REPLY_GRACE_MS: u64 = 500;

impl Transaction {
    /// Acts on a plan. After a next hop's release, `release` is the caller's answer if the plan has no new next hop.
    pub fn carry_out(&mut self, sender: &mut Sender, next: Next, request: &Message, release: Option<Status>) {
        let Some(forwarding) = &mut self.forwarding else { return };
        forwarding.late_dip = LateDip::No;
        match next {
            Next::Try(mut targets) => {
                // From here on it holds for every hop, also for those that a redirect leads to.
                match targets.attempts.first().map(|attempt| attempt.withheld) {
                    Some(Withheld::Sender) => self.original_from = Some(request.from.into()),
                    Some(Withheld::Recipient) => self.is_responder_withheld = true,
                    _ => {}
                }
                targets.attempts.retain(|attempt| !forwarding.has_tried(attempt));
                if let Some(status) = release.filter(|_| targets.attempts.is_empty()) {
                    return self.answer(sender, request, (status, Counter::Released));
                }
                targets.attempts.reverse();
                forwarding.untried = targets.attempts;
                forwarding.ignores_health |= targets.is_emergency;
                forwarding.late_dip = LateDip::OnRelease(targets.on_release);
                self.try_next(sender, request);
            }
            Next::Ask(dip, number) => {
                let until_ms = sender.now.ticks_ms + dip.timeout.as_millis() as u64 + REPLY_GRACE_MS;
                forwarding.late_dip = LateDip::Awaited { until_ms, release };
                sender.outbox.ask(dip, number, Waiter::Transaction(self.key));
            }
            Next::Answer(status, outcome, headers) => {
                let status = release.filter(|_| status == Status::NOT_FOUND).unwrap_or(status);
                self.answer_with(sender, request, (status, outcome), &headers)
            }
        }
    }

    /// The remote dip has ended, one way or the other.
    pub fn on_reply(&mut self, sender: &mut Sender, planner: &mut Planner, remote: Remote) {
        let Some(forwarding) = &mut self.forwarding else { return };
        let LateDip::Awaited { release, .. } = forwarding.late_dip else { return };
        let Some(contact) = forwarding.contact.take() else {
            return self.plan_again(sender, planner, remote, release);
        };
        self.with_request(|this, request| {
            let next = planner.route_contact(sender, &contact, request, remote, this.call_hash);
            let mut next = next.unwrap_or(Next::refuse(redirect::refusal(Refusal::NoRoute)));
            let Some(forwarding) = &mut this.forwarding else { return };
            match (&mut next, forwarding.branches.last()) {
                (Next::Try(targets), Some(redirected)) => {
                    keep_secure(&mut targets.attempts, &redirected.attempt.uri);
                    targets.attempts.truncate(MAX_ATTEMPTS);
                    // The route's other hops are still there to fall back on.
                    forwarding.untried.retain(|old| !targets.attempts.iter().any(|new| new.is_same_as(old)));
                    targets.attempts.extend(forwarding.untried.drain(..).rev());
                    if targets.attempts.iter().all(|attempt| forwarding.has_tried(attempt)) {
                        next = Next::refuse((Status::LOOP, Counter::Loop));
                    } else {
                        sender.count(Counter::RedirectFollowed);
                    }
                }
                _ => forwarding.contact = Some(contact),
            }
            this.carry_out(sender, next, request, None);
        });
    }

    /// Returns whether a next hop's final answer is a release, and has been dealt with.
    pub fn on_release(&mut self, sender: &mut Sender, planner: &mut Planner, code: u16) -> bool {
        let forwarding = self.forwarding.as_ref().filter(|forwarding| !forwarding.is_cancelled);
        match forwarding.filter(|_| matches!(code, 380 | 404 | 410)).map(|forwarding| forwarding.late_dip) {
            Some(LateDip::OnRelease(OnRelease::Dip)) => {
                sender.count(Counter::ReleaseFollowed);
                // If our dip finds nothing either, the caller gets 404 in place of the 380.
                let unless_found = if code == 410 { Status::GONE } else { Status::NOT_FOUND };
                self.plan_again(sender, planner, Remote::Unasked, Some(unless_found));
            }
            Some(LateDip::OnRelease(OnRelease::Answer(ours))) if ours != code => {
                let ending = (Status::failure(ours), Counter::Released);
                self.with_request(|this, request| this.answer(sender, request, ending));
            }
            _ => return false,
        }
        true
    }

    fn plan_again(
        &mut self,
        sender: &mut Sender,
        planner: &mut Planner,
        remote: Remote,
        release: Option<Status>,
    ) {
        let routing = sender.routing;
        self.with_request(|this, request| {
            let uri =
                if let StartLine::Request { uri, .. } = request.start { Uri::parse(uri).ok() } else { None };
            // A reload may have taken the peer away meanwhile.
            let Some((peer, mut uri)) = routing.sender(this.upstream.source()).zip(uri) else {
                return this.answer(sender, request, (Status::UNAVAILABLE, Counter::UnknownSource));
            };
            peer.strip_prefix(&mut uri, &routing.policy.network);
            let call = Call::of(request, peer, &uri, sender.now.seconds());
            let purpose = if release.is_some() { Purpose::Release } else { this.purpose };
            let next = planner.plan(
                sender,
                &Call { purpose, remote, ..call },
                (request, &this.upstream.flow),
                this.call_hash,
            );
            if let Some(forwarding) = &mut this.forwarding {
                forwarding.description = planner.description[..].into();
            }
            this.carry_out(sender, next, request, release);
        });
    }
}
