//! A trusted next hop's 3xx: where it leads, how long that may be kept, and what the table learns from it.

use std::net::SocketAddr;

use super::plan::{Next, Targets};
use super::send::Sender;
use super::targets::{Attempt, Contact, MAX_ATTEMPTS, Planner};
use crate::engine::caches::KeptRedirect;
use crate::engine::context::decide;
use crate::engine::{Counter, LearnedPort, Task, redirect};
use crate::route::{Call, Decision, Peer, Purpose, Refusal, Remote, Routing, Transport, route_for_rn};
use crate::sip::{
    Address, Header, Headers, MAX_CONTACTS, Message, Scheme, Subscriber, Uri, best_contacts, headers_in,
    is_same_header, list_items, seconds_to_keep,
};

pub const MAX_REDIRECTS: u8 = 3;
/// The longest that a redirect is cached, whatever its Expires says.
const MAX_KEEP_SECONDS: u32 = 24 * 3600;

/// Where a 3xx leads.
#[derive(Default)]
pub struct Followed {
    /// Best first.
    pub attempts: Vec<Attempt>,
    /// If there are none: the first Contact that we refuse, or that needs a remote dip.
    pub instead: Option<(Next, Contact)>,
}

impl Planner {
    /// `from` is the attempt that got the 3xx.
    pub fn follow(
        &mut self,
        sender: &mut Sender,
        code: u16,
        response: &Message,
        request: &Message,
        from: &Attempt,
        call_hash: u32,
    ) -> Followed {
        let Some(redirector) = redirector_at(sender.routing, from.flow.remote) else {
            return Followed::default();
        };
        let contacts = best_contacts(response.values_named("contact", "m"));
        let identities: Vec<u8> =
            response.rows_named("identity", "y").flat_map(|header| header.row).copied().collect();
        let followed = self.follow_contacts(sender, (&contacts, &identities), request, from, call_hash);
        // Headers are about this one call, as a signature is.
        let has_headers = !identities.is_empty()
            || contacts
                .iter()
                .any(|contact| Uri::parse(contact.uri).is_ok_and(|uri| !uri.headers.is_empty()));
        if followed.attempts.is_empty() || code == 300 || has_headers {
            return followed;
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
        followed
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
            let contacts = best_contacts(list_items(&kept.contacts));
            let mut found =
                self.follow_contacts(sender, (&contacts, &[]), request, first, call_hash).attempts;
            found.retain(|new| !attempts.iter().any(|old| old.is_same_as(new)));
            if found.is_empty() {
                return;
            }
            sender.count(Counter::RedirectRecalled);
            attempts.splice(..0, found.into_iter().take(MAX_ATTEMPTS));
        }
    }

    /// A Contact is used as it stands if it names another peer's address; any other is routed afresh,
    /// since we call no host that a message names. `identities` is the Identity rows of their 3xx.
    fn follow_contacts(
        &mut self,
        sender: &Sender,
        (contacts, identities): (&[Address], &[u8]),
        request: &Message,
        from: &Attempt,
        call_hash: u32,
    ) -> Followed {
        let (routing, mut attempts, mut instead) = (sender.routing, Vec::new(), None);
        let Some(redirector) = redirector_at(routing, from.flow.remote) else { return Followed::default() };
        for (text, uri) in
            contacts.iter().filter_map(|contact| Some((contact.uri, Uri::parse(contact.uri).ok()?)))
        {
            let (headers, first) = (headers_for(&uri, identities, from), attempts.len());
            let named = routing.hops.named_by(&uri);
            let names_redirector = named.iter().any(|hop| hop.flow.remote == from.flow.remote);
            for (hop, peer) in named
                .into_iter()
                .filter(|_| !names_redirector)
                .filter_map(|hop| Some((hop, routing.policy.peers.get(hop.peer)?)))
            {
                let attempt = attempts.push_mut(Attempt::at(hop, peer, uri.without_headers(text).into()));
                if !peer.dialect().headers.is_empty() {
                    let (call, mut decision) =
                        (call_for(sender, redirector, &uri, request, Remote::Failed), Decision::pending());
                    // It only fills the templates, and a failed remote dip asks for no other.
                    let _ = decision.make(routing, &call);
                    self.add_headers(std::slice::from_mut(attempt), peer, &call, &decision);
                }
            }
            carry(&headers, &mut attempts[first..]);
            if attempts.len() == first
                && Subscriber::new(stripped(uri, redirector, routing).user).dialled().is_some()
            {
                let contact = Contact { uri: text.into(), redirector: from.flow.remote, headers };
                match self.route_contact(sender, &contact, request, Remote::Unasked, call_hash) {
                    Some(Next::Try(targets)) => attempts.extend(targets.attempts),
                    other => instead = instead.or(other.map(|next| (next, contact))),
                }
            }
        }
        keep_secure(&mut attempts, &from.uri);
        Followed { instead: instead.filter(|_| attempts.is_empty()), attempts }
    }

    /// `None` if we have no route for it. The caller may have one, and gets the 3xx.
    pub fn route_contact(
        &mut self,
        sender: &Sender,
        contact: &Contact,
        request: &Message,
        remote: Remote,
        call_hash: u32,
    ) -> Option<Next> {
        let (routing, redirector) = (sender.routing, redirector_at(sender.routing, contact.redirector)?);
        let uri = stripped(Uri::parse(&contact.uri).ok()?, redirector, routing);
        let call = call_for(sender, redirector, &uri, request, remote);
        let routed = decide(routing, sender.caches, sender.counters, &call, |call, decision| {
            // Most Contacts have been dipped already, and that is not counted again.
            if let Some(dip) = decision.dip.filter(|dip| dip.is_made()) {
                sender.count(dip.into());
            }
            match decision.route {
                Ok(None) | Err(Refusal::NoRoute | Refusal::NotANumber) => None,
                Err(reason) => Some(Next::refuse(redirect::refusal(reason))),
                Ok(Some(_)) => decision.callee.is_some().then(|| {
                    let mut targets = Targets::default();
                    self.add_route(&mut targets.attempts, routing, call, decision, call_hash.into());
                    // A service that only adds headers leaves the route as it was, with itself first.
                    if !contact.headers.is_empty() {
                        drop_up_to(redirector, &mut targets.attempts, routing);
                    }
                    carry(&contact.headers, &mut targets.attempts);
                    Next::Try(targets)
                }),
            }
        });
        routed.unwrap_or_else(|(dip, number)| Some(Next::Ask(dip, number)))
    }
}

fn drop_up_to(peer: &Peer, attempts: &mut Vec<Attempt>, routing: &Routing) {
    let is_at_peer =
        |attempt: &Attempt| routing.peer_at(attempt.flow.remote).is_some_and(|its| std::ptr::eq(its, peer));
    attempts.drain(..attempts.iter().rposition(is_at_peer).map_or(0, |last| last + 1));
}

fn stripped<'a>(mut uri: Uri<'a>, redirector: &Peer, routing: &Routing) -> Uri<'a> {
    redirector.strip_prefix(&mut uri, &routing.policy.network);
    uri
}

fn call_for<'a>(
    sender: &Sender,
    redirector: &'a Peer,
    uri: &'a Uri<'a>,
    request: &Message<'a>,
    remote: Remote<'a>,
) -> Call<'a> {
    Call {
        to: request.to,
        from: request.from,
        purpose: Purpose::Redirect,
        remote,
        ..Call::new(redirector, uri, sender.now.seconds())
    }
}

/// The rows for a request that follows a Contact: those in its URI (RFC 3261 19.1.5), then the Identity of its 3xx,
/// then those of an earlier redirect, unless the called number has changed since.
fn headers_for(uri: &Uri, identities: &[u8], from: &Attempt) -> Box<[u8]> {
    let mut rows: Vec<u8> =
        headers_in(uri).flat_map(|(name, value)| [&name[..], b": ", &value, b"\r\n"].concat()).collect();
    let digits = |uri: &Uri| Subscriber::new(uri.user).dialled().map(|dialled| dialled.digits);
    let numbers = Uri::parse(&from.uri).ok().and_then(|asked| digits(&asked).zip(digits(uri)));
    let is_same_number =
        numbers.is_some_and(|(asked, told)| asked.ends_with(&told) || told.ends_with(&asked));
    let earlier =
        from.edits.as_ref().filter(|_| is_same_number).map_or(&[][..], |edits| &edits.from_redirect);
    for more in [identities, earlier] {
        let is_new =
            |header: &Header| !Headers::new(&rows).any(|had| is_same_header(had.name(), header.name()));
        let new: Vec<u8> = Headers::new(more).filter(is_new).flat_map(|header| header.row).copied().collect();
        rows.extend(new);
    }
    rows.into()
}

fn carry(headers: &[u8], attempts: &mut [Attempt]) {
    for attempt in attempts.iter_mut().filter(|_| !headers.is_empty()) {
        attempt.edits.get_or_insert_default().from_redirect = headers.into();
    }
}

/// A `sips:` call is never redirected into the clear.
pub fn keep_secure(attempts: &mut Vec<Attempt>, earlier_uri: &[u8]) {
    if Uri::parse(earlier_uri).is_ok_and(|uri| uri.scheme == Scheme::Sips) {
        attempts.retain(|attempt| attempt.flow.transport == Transport::Tls);
    }
}

fn redirector_at(routing: &Routing, address: SocketAddr) -> Option<&Peer> {
    let mut peers = routing.hops.at(address).iter().filter_map(|hop| routing.policy.peers.get(hop.peer));
    peers.find(|peer| peer.trusted)
}

/// The port that a 301 announces. It must be of the very number that was called, so a peer can move no other.
fn port_in(
    sender: &Sender,
    contact: &Address,
    request: &Message,
    from: &Attempt,
    redirector: &Peer,
) -> Option<LearnedPort> {
    let (policy, numbering) = (&*sender.routing.policy, sender.routing.numbering.as_ref()?);
    let network = &policy.network;
    let parse = |text| Some(stripped(Uri::parse(text).ok()?, redirector, sender.routing));
    let (asked, told) = (parse(&from.uri)?, parse(contact.uri)?);
    let call = |uri| Call { to: request.to, ..Call::new(redirector, uri, sender.now.seconds()) };
    let [(asked, asked_marks), (number, marks)] = [call(&asked).callee()?, call(&told).callee()?];
    let is_sound = match network.rn_in(&marks, &number) {
        Some(rn) => {
            // A row has no place for a context; its local RN takes the number's country.
            rn.is_same_as(&network.scoped_rn(rn.written(), &[], &number))
                && !network.owns_rn(&rn)
                // Later calls would fail on an RN that has no route, and never reach the peer to be put right.
                && matches!(route_for_rn(&rn, (policy, numbering), &call(&told), &mut None), Ok(Some(route)) if route.refusal.is_none())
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
