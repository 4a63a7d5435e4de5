//! `portway route`: the router's own decision, told step by step.

use anyhow::{Context, anyhow, ensure};
use serde_json::json;

use super::lookup::parse_at;
use super::output::Columns;
use super::{Location, Output};
use crate::control::{now, numbering};
use crate::engine::{Counter, Redirect, redirect, refusal};
use crate::route::{Call, Callee, Decision, Dip, Peer, Refusal, Routing};
use crate::sip::{Address, MAX_MESSAGE_BYTES, Out, Status, Subscriber, Uri, list_items};
use crate::snapshot::Timestamp;
use crate::store::Scrutiny;

#[derive(Debug, clap::Args)]
#[command(after_help = "\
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
        policy: config.policy,
        hops: Default::default(),
        numbering: store.load_newest(Scrutiny::Checksums)?.as_ref().map(numbering),
    };
    let anonymous = Peer {
        name: "(none)".to_owned(),
        plan: routing.policy.network.plan,
        is_proxied: routing.policy.proxy.is_default,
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
    let call = Call {
        peer,
        uri: &uri,
        from: from.as_bytes(),
        asserted_identity: &[],
        now: args.at.unwrap_or_else(now),
    };
    let mut decision = Decision::PENDING;
    decision.make(&routing, &call);
    let (answer, uris) = if peer.is_proxied {
        proxied(&routing, &call, &decision)
    } else {
        redirected(&routing, &call, &decision)
    };

    let mut steps = explain(&routing, &call, &decision);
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

fn redirected(routing: &Routing, call: &Call, decision: &Decision) -> (Redirect, Vec<String>) {
    let mut buffer = vec![0; MAX_MESSAGE_BYTES];
    let mut out = Out::new(&mut buffer);
    let answer = redirect(&mut out, routing, call, decision);
    let contacts = list_items(out.written()).filter_map(Address::parse);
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

fn explain(routing: &Routing, call: &Call, decision: &Decision) -> Vec<(&'static str, String)> {
    let peer = call.peer;
    let received = Subscriber::new(call.uri.user);
    let has_marks = received.other_params().count() < received.params.count();
    let trust = match (peer.trusted, has_marks) {
        (true, _) => "trusted",
        (false, true) => "untrusted, so its npdi, rn and cic are dropped",
        (false, false) => "untrusted",
    };
    let tenant = if peer.tenant.is_empty() { String::new() } else { format!(", tenant {}", peer.tenant) };
    let mut steps = vec![("peer", format!("{}: {trust}{tenant}", peer.name))];
    if let Some(callee) = &decision.callee {
        explain_callee(callee, decision, &mut steps);
    }
    if let Some(dip) = decision.dip {
        steps.push(("dip", explain_dip(dip, decision.callee.as_ref())));
    }
    if decision.callee.as_ref().is_some_and(|callee| callee.is_hosted) {
        steps.push(("hosted", "this network serves the number".to_owned()));
    }
    steps.push(match decision.route {
        Ok(None) => ("route", "there are no routes, so the Request-URI's host stays".to_owned()),
        Ok(Some(route)) => {
            let via: Vec<&str> =
                route.via.iter().filter_map(|&id| Some(&*routing.policy.peers.get(id)?.name)).collect();
            ("route", format!("{}, via {}", route.selector, via.join(", then ")))
        }
        Err(Refusal::NotANumber) => {
            ("refused", "the user part is not a number, so it is not dipped".to_owned())
        }
        Err(Refusal::NoTable) => ("refused", "no table has been built yet".to_owned()),
        Err(Refusal::Barred) => ("refused", "a row with target ! bars the number".to_owned()),
        Err(Refusal::NotHosted) => ("refused", "it has our RN, but we do not serve the number".to_owned()),
        Err(Refusal::NoRoute) => ("refused", "no route matches".to_owned()),
    });
    steps
}

fn explain_callee(callee: &Callee, decision: &Decision, steps: &mut Vec<(&'static str, String)>) {
    steps.push(("number", callee.dialled.to_string()));
    if callee.number != callee.dialled {
        steps.push(("translate", format!("its row's target is {}", callee.number)));
    }
    if !matches!(decision.route, Err(Refusal::NoTable)) {
        steps.push((
            "row",
            callee.row.map_or("none".to_owned(), |row| Columns::of(row.pattern, &row.record).to_string()),
        ));
    }
}

fn explain_dip(dip: Dip, callee: Option<&Callee>) -> String {
    let rn = callee.and_then(|callee| callee.marks.rn.clone()).unwrap_or_default();
    match dip {
        Dip::Ported => format!("ported, to RN {rn}"),
        Dip::NotPorted => "not ported".to_owned(),
        Dip::PortedOn => format!("it has our RN, but left for RN {rn} within the porting window"),
        Dip::NotCovered => "skipped: it has no row, and is outside `covers`".to_owned(),
        Dip::Unmarked => "skipped: its row's rn is !".to_owned(),
        Dip::TrustedNpdi => "skipped: a trusted peer sent npdi".to_owned(),
        Dip::TrustedRn => format!("skipped: a trusted peer sent RN {rn}"),
        Dip::TrustedCic => "skipped: a trusted peer sent another carrier's cic".to_owned(),
        Dip::Emergency => "skipped: an emergency call goes on unchanged".to_owned(),
    }
}
