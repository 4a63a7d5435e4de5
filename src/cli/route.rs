//! `portway route`: the router's own decision, told step by step.

use anyhow::{Context, anyhow, ensure};
use serde_json::json;

use super::explain::{Step, explain};
use super::lookup::parse_at;
use super::{Location, Output};
use crate::control::{now, numbering};
use crate::engine::{Counter, Redirect, refusal, write_redirect};
use crate::remote::Sources;
use crate::route::{Call, Decision, Peer, Refusal, Remote, RemoteAnswer, Routing};
use crate::sip::{Address, Headers, MAX_MESSAGE_BYTES, Out, Status, Uri, list_items};
use crate::snapshot::Timestamp;
use crate::store::Scrutiny;

#[derive(Debug, clap::Args)]
#[command(after_help = "\
A number that a [[dip]] covers is asked of its sources, as a router would.

Examples:
  portway route --data ./data sip:+447700900123@192.0.2.2
  portway route --config portway.toml --peer transit 'tel:+447700900123;npdi;rn=+447992000'")]
pub struct Args {
    /// The Request-URI; a bare number is taken as a tel: URI
    uri: String,
    /// The peer that sends it [default: an untrusted one]
    #[arg(long, value_name = "NAME")]
    peer: Option<String>,
    /// The caller's number
    #[arg(long, value_name = "NUMBER")]
    caller: Option<String>,
    /// Decide as at this future time
    #[arg(long, value_name = "TIME", value_parser = parse_at)]
    at: Option<Timestamp>,
}

pub fn run(args: &Args, location: &Location, output: &mut Output) -> anyhow::Result<()> {
    let (config, store) = location.open()?;
    let routing = Routing {
        is_draining: false,
        policy: config.policy,
        hops: Default::default(),
        numbering: store.load_newest(Scrutiny::Checksums)?.as_ref().map(numbering),
    };
    let anonymous = Peer {
        name: "(none)".to_owned(),
        plan: routing.policy.network.plan,
        mode: routing.policy.proxy.default_mode,
        ..Peer::default()
    };
    let named = |name| {
        routing
            .policy
            .peers
            .iter()
            .find(|peer| peer.name == name)
            .with_context(|| format!("no [[peer]] is named {name:?}"))
    };
    let peer = args.peer.as_deref().map_or(Ok(&anonymous), named)?;
    ensure!(!peer.disabled, "peer {:?} is disabled, so its requests are dropped", peer.name);

    let as_uri = |text: &str| {
        if text.contains(':') { text.to_owned() } else { format!("tel:{}", text.replace(' ', "")) }
    };
    let (uri, from) = (
        as_uri(&args.uri),
        args.caller.as_deref().map(|caller| format!("<{}>", as_uri(caller))).unwrap_or_default(),
    );
    let uri = Uri::parse(uri.as_bytes()).map_err(|error| anyhow!("cannot route {:?}: {error}", args.uri))?;
    let call = Call { from: from.as_bytes(), ..Call::new(peer, &uri, args.at.unwrap_or_else(now)) };
    let (remote_answer, remote_steps) = ask_if_needed(&routing, &call)?;
    let call = Call { remote: Remote::of(remote_answer.as_ref()), ..call };
    let mut decision = Decision::PENDING;
    decision.make(&routing, &call);
    let (answer, uris) = if decision.is_proxied(&call) {
        proxied(&routing, &call, &decision)
    } else {
        redirected(&routing, &call, &decision)
    };

    let mut steps = explain(&routing, &call, &decision, remote_steps);
    let why = match answer.outcome {
        Counter::Unchanged => ", since the Contact would equal the Request-URI",
        Counter::RefusedNotPorted => ", which is this peer's answer for a number that is not ported",
        Counter::Forwarded => ", and the call is proxied to each of these in turn",
        _ => "",
    };
    steps.push(("answer", format!("{} {}{why}", answer.status.code, answer.status.reason)));
    let json = json!({
        "status": answer.status.code,
        "outcome": answer.outcome.name(),
        "dip": decision.dip.map(|dip| Counter::from(dip).name()),
        "caller": decision.caller.map(|standing| Counter::from(standing).name()),
        "uri": uris.first(),
        "uris": uris,
        "steps": steps.iter().map(|(step, text)| json!({"step": step, "text": text})).collect::<Vec<_>>(),
    });
    let lines = steps
        .iter()
        .map(|(step, text)| format!("{step:<10}{text}"))
        .chain(uris.iter().map(|uri| uri.to_string()));
    output.result(&json, lines.collect::<Vec<_>>().join("\n"))
}

/// Makes the remote dip that a router would, with a step for each source that was asked.
fn ask_if_needed(routing: &Routing, call: &Call) -> anyhow::Result<(Option<RemoteAnswer>, Vec<Step>)> {
    let (mut decision, mut steps) = (Decision::PENDING, Vec::new());
    decision.make(routing, call);
    let Some((dip, callee)) = decision.ask.zip(decision.callee) else { return Ok((None, steps)) };
    let answer = Sources::open(dip)?.ask_and_wait(callee.number, |source, failure| {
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

/// The configured order; a running router also weighs a peer's addresses, and passes over those that are down.
fn proxied(routing: &Routing, call: &Call, decision: &Decision) -> (Redirect, Vec<String>) {
    let route = match decision.route.and_then(|route| route.ok_or(Refusal::NoRoute)) {
        Ok(route) => route,
        Err(reason) => {
            let (status, outcome) = refusal(reason);
            return (Redirect { status, outcome }, Vec::new());
        }
    };
    let mut buffer = vec![0; MAX_MESSAGE_BYTES];
    let targets = route
        .via
        .iter()
        .filter_map(|&id| routing.policy.peers.get(id))
        .flat_map(|peer| peer.to.iter().map(move |target| (peer, target)));
    let uris = targets.filter(|(_, target)| call.may_go_over(target.transport)).map(|(peer, target)| {
        let mut out = Out::new(&mut buffer);
        call.write_request_uri(&mut out, decision, peer, target);
        String::from_utf8_lossy(out.written()).into_owned()
    });
    (Redirect { status: Status::TRYING, outcome: Counter::Forwarded }, uris.collect())
}
