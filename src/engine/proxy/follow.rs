//! A trusted next hop's 3xx: where it leads, how long that may be kept, and what the table learns from it.

use std::sync::Arc;

use super::send::Sender;
use super::targets::{Attempt, MAX_ATTEMPTS, Planner};
use crate::engine::caches::KeptRedirect;
use crate::engine::{Counter, LearnedPort, Task};
use crate::route::{Call, Decision, Hop, Peer, Policy, Purpose, Remote, RouteBy, Routing, Transport};
use crate::sip::{
    Address, DEFAULT_PORT, MAX_CONTACTS, Message, Scheme, Subscriber, Uri, best_contacts, list_items,
    seconds_to_keep,
};

pub const MAX_REDIRECTS: u8 = 3;
/// The longest that a redirect is cached, whatever its Expires says.
const MAX_KEEP_SECONDS: u32 = 24 * 3600;

impl Planner {
    /// The attempts that a 3xx to `from` leads to, best first.
    pub fn follow(
        &mut self,
        sender: &mut Sender,
        code: u16,
        response: &Message,
        request: &Message,
        from: &Attempt,
        call_hash: u32,
    ) -> Vec<Attempt> {
        let Some(redirector) = redirector_of(sender.routing, from) else { return Vec::new() };
        let contacts = best_contacts(response.values_named("contact", "m"));
        let attempts = self.attempts_for(sender, &contacts, request, from, call_hash);
        if attempts.is_empty() || code == 300 {
            return attempts;
        }
        let expiry = seconds_to_keep(&contacts, response).map(|seconds| seconds.min(MAX_KEEP_SECONDS));
        let is_lasting = code == 301 && expiry.is_none() && redirector.is_learned_from;
        let port = is_lasting.then(|| port_in(sender, &contacts[0], request, from, redirector)).flatten();
        // A learned 301 is cached until its delta is due, and a minute longer in case that is slow.
        let until_learned =
            port.as_ref().map(|_| sender.routing.policy.network.learn_interval.as_secs() as u32 + 60);
        if let Some(seconds) = until_learned.or(expiry).filter(|&seconds| seconds > 0) {
            let values: Vec<&[u8]> = response.values_named("contact", "m").take(MAX_CONTACTS).collect();
            let until_ms = sender.now.ticks_ms + 1000 * u64::from(seconds);
            let kept = KeptRedirect {
                contacts: values.join(&b',').into(),
                until_ms,
                is_being_learned: port.is_some(),
            };
            sender.caches.keep_redirect(from.flow.remote, &from.uri, kept);
        }
        port.into_iter().for_each(|port| sender.outbox.add_task(Task::Learn(port)));
        attempts
    }

    /// Puts first where a kept redirect says that the first attempt would lead. That attempt stays, in case
    /// the new place fails (RFC 3261 21.3.3).
    #[inline]
    pub fn follow_kept(
        &mut self,
        sender: &Sender,
        attempts: &mut Vec<Attempt>,
        request: &Message,
        call_hash: u32,
    ) {
        for _ in 0..MAX_REDIRECTS {
            let Some(first) = attempts.first() else { return };
            let Some(kept) = sender.caches.redirect(first.flow.remote, &first.uri, sender.now.ticks_ms)
            else {
                return;
            };
            let mut found = self.attempts_for(
                sender,
                &best_contacts(list_items(&kept.contacts)),
                request,
                first,
                call_hash,
            );
            found.retain(|new| !attempts.iter().any(|old| old.is_same_as(new)));
            if found.is_empty() {
                return;
            }
            sender.count(Counter::RedirectRecalled);
            attempts.splice(..0, found.into_iter().take(MAX_ATTEMPTS));
        }
    }

    /// A Contact is used as it stands if it names another peer's address; any other is routed afresh,
    /// since we call no host that a message names.
    fn attempts_for(
        &mut self,
        sender: &Sender,
        contacts: &[Address],
        request: &Message,
        from: &Attempt,
        call_hash: u32,
    ) -> Vec<Attempt> {
        let (routing, mut attempts) = (sender.routing, Vec::new());
        let Some(redirector) = redirector_of(routing, from) else { return attempts };
        for (text, uri) in
            contacts.iter().filter_map(|contact| Some((contact.uri, Uri::parse(contact.uri).ok()?)))
        {
            let is_named = |hop: &&Arc<Hop>| {
                let names_it = uri.address(DEFAULT_PORT) == Some(hop.flow.remote)
                    || uri.host_port.eq_ignore_ascii_case(hop.target.host_port.as_bytes());
                names_it && hop.flow.remote != from.flow.remote
            };
            let named = routing
                .hops
                .iter()
                .filter(is_named)
                .filter_map(|hop| Some((hop, routing.policy.peers.get(hop.peer)?)));
            let first = attempts.len();
            attempts
                .extend(named.map(|(hop, peer)| Attempt::at(hop, peer, uri.without_headers(text).into())));
            if attempts.len() == first && Subscriber::new(uri.user).dialled().is_some() {
                let call =
                    Call { to: request.to, from: request.from, ..redirected_call(redirector, &uri, sender) };
                let mut decision = Decision::PENDING;
                // `redirected_call` never asks a remote source.
                let _ = decision.make(routing, &call);
                if let (Ok(Some(route)), Some(_)) = (decision.route, &decision.callee) {
                    self.add_route(&mut attempts, routing, route, &call, &decision, call_hash.into());
                }
            }
        }
        let needs_tls = Uri::parse(&from.uri).is_ok_and(|uri| uri.scheme == Scheme::Sips);
        attempts.retain(|attempt| !needs_tls || attempt.flow.transport == Transport::Tls);
        attempts
    }
}

/// A Contact as a call to route. It never waits for a remote dip: one that it needs counts as failed.
fn redirected_call<'a>(redirector: &'a Peer, uri: &'a Uri<'a>, sender: &Sender) -> Call<'a> {
    Call {
        purpose: Purpose::Redirect,
        remote: Remote::Failed,
        ..Call::new(redirector, uri, sender.now.seconds())
    }
}

fn redirector_of<'a>(routing: &'a Routing, attempt: &Attempt) -> Option<&'a Peer> {
    routing
        .hops
        .at(attempt.flow.remote)
        .iter()
        .filter_map(|hop| routing.policy.peers.get(hop.peer))
        .find(|peer| peer.trusted)
}

/// The port that a 301 announces. It must be of the very number that was called, so a peer can move no other.
fn port_in(
    sender: &Sender,
    contact: &Address,
    request: &Message,
    from: &Attempt,
    redirector: &Peer,
) -> Option<LearnedPort> {
    let Policy { network, routes, .. } = &*sender.routing.policy;
    let (asked, told) = (Uri::parse(&from.uri).ok()?, Uri::parse(contact.uri).ok()?);
    let read = |uri| Call { to: request.to, ..redirected_call(redirector, uri, sender) }.callee();
    let [(asked, asked_marks), (number, marks)] = [read(&asked)?, read(&told)?];
    let is_sound = match network.rn_in(&marks, &number) {
        Some(rn) => {
            // A row has no place for a context; its local RN takes the number's country.
            rn.is_same_as(&network.scoped_rn(rn.written(), &[], &number))
                && !network.owns_rn(&rn)
                // Later calls would fail on an RN that has no route, and never reach the peer to be put right.
                && routes.choose(RouteBy::Rn(&rn)).is_some_and(|route| route.refusal.is_none())
        }
        // The number has gone back to its range.
        None => {
            marks.npdi
                && marks.cic.is_none()
                && asked_marks.rn.is_some()
                && !network.ranges.matches(number.digits())
        }
    };
    (is_sound && number == asked).then(|| LearnedPort { number, rn: marks.rn, peer: redirector.name.clone() })
}
