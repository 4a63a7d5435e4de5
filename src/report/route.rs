//! The router's own decision about a URI, told step by step.

use serde_json::{Value, json};

use super::interconnects;
use super::steps::{Step, explain};
use crate::engine::{Counter, Redirect, refusal, write_redirect};
use crate::remote::Sources;
use crate::route::{Call, Decision, Peer, Progress, Refusal, Remote, RemoteAnswer, Routing};
use crate::sip::{Address, Headers, MAX_MESSAGE_BYTES, Out, Status, Uri, list_items};
use crate::snapshot::Timestamp;

#[derive(Clone, Copy, Debug)]
pub struct RouteQuestion<'a> {
    /// A bare number is taken as a `tel:` URI.
    pub uri: &'a str,
    /// `None` is an untrusted one.
    pub peer: Option<&'a str>,
    pub caller: Option<&'a str>,
    pub now: Timestamp,
}

#[derive(Debug, thiserror::Error)]
pub enum RouteError {
    /// The question is at fault.
    #[error("{0}")]
    Unaskable(String),
    #[error(transparent)]
    Failed(#[from] anyhow::Error),
}

#[derive(Debug)]
pub struct Explanation {
    answer: Redirect,
    dip: Option<Counter>,
    caller: Option<Counter>,
    /// Those that matched.
    rules: Vec<String>,
    steps: Vec<Step>,
    uris: Vec<String>,
    /// The rows that a dialect adds to the redirect, or to the first attempt.
    headers: Vec<String>,
}

impl RouteQuestion<'_> {
    /// It waits for any remote dip that a router would make.
    pub fn explain(&self, routing: &Routing) -> Result<Explanation, RouteError> {
        let policy = &routing.policy;
        let anonymous = Peer {
            name: "(none)".to_owned(),
            plan: policy.network.plan,
            mode: policy.proxy.default_mode,
            ..Peer::default()
        };
        let named = |name: &str| match policy.peers.named(name.as_bytes()).map(|(_, peer)| peer) {
            None => Err(format!("no [[peer]] is named {name:?}")),
            Some(peer) if peer.disabled => {
                Err(format!("peer {name:?} is disabled, so its requests are dropped"))
            }
            Some(peer) => Ok(peer),
        };
        let peer = self.peer.map_or(Ok(&anonymous), named).map_err(RouteError::Unaskable)?;

        let as_uri = |text: &str| {
            if text.contains(':') { text.to_owned() } else { format!("tel:{}", text.replace(' ', "")) }
        };
        let (uri, from) =
            (as_uri(self.uri), self.caller.map(|caller| format!("<{}>", as_uri(caller))).unwrap_or_default());
        let dialled = Uri::parse(uri.as_bytes())
            .map_err(|error| RouteError::Unaskable(format!("cannot route {:?}: {error}", self.uri)))?;
        let mut uri = dialled;
        peer.strip_prefix(&mut uri, &policy.network);
        let call = Call { from: from.as_bytes(), ..Call::new(peer, &uri, self.now) };
        let (remote_answer, remote_steps) = ask_if_needed(routing, &call)?;
        let mut explanation = Explanation::of(
            routing,
            &Call { remote: Remote::of(remote_answer.as_ref()), ..call },
            remote_steps,
        );
        if let prefix @ [_, ..] = &dialled.user[..dialled.user.len() - uri.user.len()] {
            explanation
                .steps
                .insert(1, ("prefix", format!("the tech prefix {} is stripped", prefix.escape_ascii())));
        }
        Ok(explanation)
    }
}

impl Explanation {
    fn of(routing: &Routing, call: &Call, remote_steps: Vec<Step>) -> Self {
        let mut decision = Decision::pending();
        // The call holds the answer of any remote dip that it needs.
        let _ = decision.make(routing, call);
        let (answer, uris) = if decision.is_proxied(call) {
            proxied(routing, call, &decision)
        } else {
            redirected(routing, call, &decision)
        };
        let mut steps = explain(routing, call, &decision, remote_steps);
        let headers = interconnects::explain(routing, call, &decision, answer.outcome, &mut steps);
        let why = match answer.outcome {
            Counter::Unchanged => ", since the Contact would equal the Request-URI",
            Counter::RefusedNotPorted => ", which is this peer's answer for a number that is not ported",
            Counter::Forwarded => ", and the call is proxied to each of these in turn",
            _ => "",
        };
        steps.push(("answer", format!("{} {}{why}", answer.status.code, answer.status.reason)));
        Self {
            answer,
            dip: decision.dip.map(Into::into),
            caller: decision.caller.map(Into::into),
            rules: decision.matched_rules(&routing.policy.rules).map(|rule| rule.name.clone()).collect(),
            steps,
            uris,
            headers,
        }
    }

    pub fn to_json(&self) -> Value {
        json!({
            "status": self.answer.status.code,
            "outcome": self.answer.outcome.name(),
            "dip": self.dip.map(Counter::name),
            "caller": self.caller.map(Counter::name),
            "rules": self.rules,
            "uri": self.uris.first(),
            "uris": self.uris,
            "headers": self.headers,
            "steps": self.steps.iter().map(|(step, text)| json!({"step": step, "text": text})).collect::<Vec<_>>(),
        })
    }

    pub fn to_text(&self) -> String {
        let steps = self.steps.iter().map(|(step, text)| format!("{step:<10}{text}"));
        steps.chain(self.uris.iter().cloned()).collect::<Vec<_>>().join("\n")
    }
}

/// Makes the remote dip that a router would, with a step for each source that was asked.
fn ask_if_needed(routing: &Routing, call: &Call) -> anyhow::Result<(Option<RemoteAnswer>, Vec<Step>)> {
    let (mut decision, mut steps) = (Decision::pending(), Vec::new());
    let Progress::Ask(dip, number) = decision.make(routing, call) else { return Ok((None, steps)) };
    let answer = Sources::open(dip)?.ask_and_wait(number, |source, failure| {
        steps.push((
            "ask",
            failure.map_or(format!("{source} answers"), |failure| format!("{source} fails: {failure}")),
        ));
    })?;
    Ok((answer, steps))
}

fn redirected(routing: &Routing, call: &Call, decision: &Decision) -> (Redirect, Vec<String>) {
    let mut buffer = vec![0; MAX_MESSAGE_BYTES];
    let mut out = Out::new(&mut buffer);
    let answer = write_redirect(&mut out, routing, call, decision);
    let contacts = Headers::new(out.written())
        .take(1)
        .flat_map(|row| list_items(row.value()))
        .filter_map(Address::parse);
    (answer, contacts.map(|contact| String::from_utf8_lossy(contact.uri).into_owned()).collect())
}

/// The configured order; a running router also weighs a peer's addresses, and tries last those that are down.
fn proxied(routing: &Routing, call: &Call, decision: &Decision) -> (Redirect, Vec<String>) {
    if let Err(reason) = decision.route.and_then(|route| route.ok_or(Refusal::NoRoute)) {
        let (status, outcome) = refusal(reason);
        return (Redirect { status, outcome }, Vec::new());
    }
    let mut buffer = vec![0; MAX_MESSAGE_BYTES];
    let targets = decision
        .via()
        .iter()
        .filter_map(|&id| routing.policy.peers.get(id))
        .flat_map(|peer| peer.to.iter().map(move |target| (peer, target)));
    let uris = targets.filter(|(_, target)| call.may_go_over(target.transport)).map(|(peer, target)| {
        let mut out = Out::new(&mut buffer);
        call.write_request_uri(&mut out, decision, peer, Some(target));
        String::from_utf8_lossy(out.written()).into_owned()
    });
    (Redirect { status: Status::TRYING, outcome: Counter::Forwarded }, uris.collect())
}
