//! One call record: the call that it tells of, what became of it, and what would become of it now.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::fate::{Destination, Fate, REFUSALS};
use crate::engine::Counter;
use crate::number::{Code, Number};
use crate::route::{Call, Decision, Dip, Knowledge, Peer, Progress, Purpose, Remote, RemoteAnswer, Routing};
use crate::sip::Uri;
use crate::snapshot::{FOREVER, Timestamp};

/// The fields that say which call it is.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct CallIdentity {
    pub time: Option<String>,
    pub peer: String,
    pub call_id: Option<String>,
    pub caller: Option<String>,
    pub dialled: String,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Recorded {
    #[serde(flatten)]
    pub identity: CallIdentity,
    pub outcome: Option<String>,
    source: Option<SocketAddr>,
    method: String,
    unreadable_caller: Option<String>,
    marks: Option<String>,
    target: Option<String>,
    rn: Option<String>,
    cic: Option<String>,
    carrier: String,
    dip: String,
    rules: Vec<String>,
    withheld: bool,
    released: bool,
    followed_route: bool,
    via: Vec<String>,
    next_hop: Option<String>,
    next_hop_address: Option<SocketAddr>,
    status: Option<u16>,
}

/// A call that has been decided again.
#[derive(Default)]
pub struct Replayed {
    pub before: Fate,
    pub after: Fate,
    /// Those that match now.
    pub rules: Vec<String>,
    /// It needs a remote dip, and the record's result has stood in for that.
    pub has_recorded_dip: bool,
}

impl Recorded {
    /// The error is why it cannot be decided again.
    pub fn replay(&self, routing: &Routing, now: Timestamp) -> Result<Replayed, String> {
        let before = self.fate()?;
        let Some(peer) = self.sender(routing) else {
            let after = Fate::refused(Counter::UnknownSource, None, None);
            return Ok(Replayed { before, after, ..Replayed::default() });
        };
        let (uri, caller) = (self.uri(), self.identity.caller.as_ref().or(self.unreadable_caller.as_ref()));
        let uri = Uri::parse(uri.as_bytes()).map_err(|_| "its `dialled` makes no URI")?;
        let from = caller.map(|caller| format!("<sip:{caller}@replay.invalid>")).unwrap_or_default();
        let purpose = if self.method == "ENUM" { Purpose::Lookup } else { Purpose::NewCall };
        let mut call = Call { from: from.as_bytes(), purpose, ..Call::new(peer, &uri, now) };

        let answer;
        let mut decision = Decision::pending();
        let mut progress = decision.make(routing, &call);
        // The next hop that released it then would do so again.
        if self.released && decision.dip == Some(Dip::AwaitingRelease) && decision.route.is_ok() {
            (call.purpose, decision) = (Purpose::Release, Decision::pending());
            progress = decision.make(routing, &call);
        }
        if let Progress::Ask(_, number) = progress {
            answer = self.remote_answer(number)?;
            (call.remote, decision) = (Remote::of(answer.as_ref()), Decision::pending());
            let _ = decision.make(routing, &call);
        }
        let after = Fate::of(routing, &call, &decision, self.followed_route && peer.trusted);
        Ok(Replayed {
            before: self.with_route_as_far_as_known(before, &after),
            after,
            rules: decision.matched_rules(&routing.policy.rules).map(|rule| rule.name.clone()).collect(),
            has_recorded_dip: matches!(progress, Progress::Ask(..)),
        })
    }

    fn fate(&self) -> Result<Fate, String> {
        let outcome = self.outcome.as_deref().unwrap_or_default();
        // A call that was sent on was not refused by its decision, however it ended.
        let was_sent_on = self.next_hop_address.is_some() && (!self.released || !self.via.is_empty());
        if let Some(&refusal) = REFUSALS.iter().find(|refusal| refusal.name() == outcome && !was_sent_on) {
            return Ok(Fate::refused(refusal, self.status, self.rules.last().map(String::as_str)));
        }
        if self.dip.is_empty() && self.via.is_empty() && self.next_hop.is_none() {
            let known =
                Counter::ALL.iter().find(|(.., name)| *name == outcome).map_or("unknown", |(.., name)| name);
            return Err(format!("it ended as {known} before it was decided"));
        }
        let via =
            if self.via.is_empty() { self.next_hop.iter().cloned().collect() } else { self.via.clone() };
        Ok(Fate {
            via: if self.followed_route { Vec::new() } else { via },
            withheld: self.withheld,
            destination: Destination {
                target: self.target.clone(),
                rn: self.rn.clone(),
                cic: self.cic.clone(),
            },
            ..Fate::default()
        })
    }

    /// The first release wrote no `via`, and named at most one peer: a redirect's first, or the last that a proxied call tried.
    fn with_route_as_far_as_known(&self, before: Fate, after: &Fate) -> Fate {
        let is_consistent = match (&self.next_hop, self.next_hop_address) {
            (Some(hop), Some(_)) => after.via.contains(hop),
            (Some(hop), None) => after.via.first() == Some(hop),
            (None, _) => ![Counter::Redirected, Counter::Unchanged]
                .iter()
                .any(|own| self.outcome.as_deref() == Some(own.name())),
        };
        let is_unknown = self.via.is_empty() && before.refused.is_none() && after.refused.is_none();
        if is_unknown && is_consistent { Fate { via: after.via.clone(), ..before } } else { before }
    }

    /// By its address, as a router finds it. Host names are not resolved, so a peer that has one is taken at its name.
    fn sender<'a>(&self, routing: &'a Routing) -> Option<&'a Peer> {
        let named = routing
            .policy
            .peers
            .named(self.identity.peer.as_bytes())
            .map(|(_, peer)| peer)
            .filter(|peer| !peer.disabled);
        let Some(source) = self.source else { return named };
        let by_name =
            named.filter(|peer| !peer.from_names.is_empty() && !routing.policy.peers.lists_address(source));
        by_name.or_else(|| routing.sender(source))
    }

    fn uri(&self) -> String {
        let dialled = &self.identity.dialled;
        if self.has_dip(Counter::Emergency) && dialled.starts_with(char::is_alphabetic) {
            return format!("urn:service:{dialled}");
        }
        // An earlier release wrote no `marks`, but a call that was not dipped still has those that it came with.
        let was_trusted = [Counter::TrustedNpdi, Counter::TrustedRn, Counter::TrustedCic]
            .into_iter()
            .any(|dip| self.has_dip(dip));
        let codes = [("rn", &self.rn), ("cic", &self.cic)]
            .map(|(name, code)| code.as_ref().map(|code| format!(";{name}={code}")));
        let inferred =
            was_trusted.then(|| codes.into_iter().flatten().fold("npdi".to_owned(), |all, code| all + &code));
        let marks = self.marks.clone().or(inferred).map(|marks| format!(";{marks}")).unwrap_or_default();
        if dialled.is_empty() {
            "sip:replay.invalid".to_owned()
        } else {
            format!("sip:{dialled}{marks}@replay.invalid")
        }
    }

    /// What the record shows that a source said. `None` if it had failed.
    fn remote_answer(&self, number: Number) -> Result<Option<RemoteAnswer>, String> {
        let target = self.target.as_deref().and_then(Number::from_global);
        let is_about_it =
            target == Some(number) || Number::from_global(&self.identity.dialled) == Some(number);
        let knowledge = match () {
            () if self.has_dip(Counter::RemoteFailed) => return Ok(None),
            () if [Counter::Ported, Counter::NotPorted, Counter::PortedOn]
                .into_iter()
                .any(|dip| self.has_dip(dip)) =>
            {
                Some(Knowledge::Dipped)
            }
            () if self.has_dip(Counter::NotCovered) => Some(Knowledge::NoRecord),
            () => self.has_dip(Counter::Unmarked).then_some(Knowledge::Unmarked),
        };
        let code = |text: &Option<String>| Code::parse(text.as_ref()?.bytes()).ok();
        Ok(Some(RemoteAnswer {
            number,
            target: target.filter(|target| *target != number),
            knowledge: knowledge
                .filter(|_| is_about_it)
                .ok_or("it needs a remote dip, and its record has none")?,
            rn: code(&self.rn),
            rn_context: Box::default(),
            cic: code(&self.cic),
            cic_context: Box::default(),
            carrier: self.carrier.as_str().into(),
            rate_code: Box::default(),
            extras: Box::default(),
            holds_until: FOREVER,
        }))
    }

    fn has_dip(&self, dip: Counter) -> bool {
        self.dip == dip.name()
    }
}
