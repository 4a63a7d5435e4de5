//! What the settings of an interconnect do to one call, in words. A setting that has its default gets no step.

use super::steps::Step;
use crate::engine::Counter;
use crate::route::{Call, Decision, Failover, Peer, Routing, spell_address};
use crate::sip::{MAX_MESSAGE_BYTES, Out};

/// Adds the steps, and returns the header rows that the redirect or the first attempt gains.
pub fn explain(
    routing: &Routing,
    call: &Call,
    decision: &Decision,
    outcome: Counter,
    steps: &mut Vec<Step>,
) -> Vec<String> {
    let rows_for = |peer: &Peer| {
        let mut buffer = vec![0; MAX_MESSAGE_BYTES];
        let mut out = Out::new(&mut buffer);
        peer.dialect().write_headers(&mut out, call.uri, decision, peer.plan);
        String::from_utf8_lossy(out.written()).lines().map(str::to_owned).collect::<Vec<_>>()
    };
    let via = if outcome == Counter::Forwarded { decision.via() } else { &[] };
    let hops: Vec<&Peer> = via.iter().filter_map(|&id| routing.policy.peers.get(id)).collect();
    for public in routing.policy.advertised.0.iter().filter(|_| !hops.is_empty()) {
        let (bound, port) =
            (spell_address(public.bound), public.port.map(|port| format!(":{port}")).unwrap_or_default());
        steps.push(("advertise", format!("Via and Record-Route say {}{port} for {bound}", public.host)));
    }
    let recipients = if outcome == Counter::Redirected { vec![call.peer] } else { hops.clone() };
    steps.extend(hops.iter().flat_map(|peer| {
        settings_of(peer).into_iter().map(|text| ("hop", format!("{}: {text}", peer.name)))
    }));
    for peer in &recipients {
        steps.extend(rows_for(peer).into_iter().map(|row| ("header", format!("{} gets {row}", peer.name))));
    }
    recipients.first().map(|peer| rows_for(peer)).unwrap_or_default()
}

fn settings_of(peer: &Peer) -> Vec<String> {
    fn list(items: &[impl ToString]) -> String {
        if items.is_empty() {
            "no response".to_owned()
        } else {
            items.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")
        }
    }
    let (Failover { codes, progress_timeout_ms }, removed) =
        (&peer.failover, &peer.dialect().removed_headers);
    let settings = [
        peer.send_from.map(|own| format!("is called from {}", spell_address(own))),
        (*codes != Failover::default().codes).then(|| format!("is left for the next hop on {}", list(codes))),
        progress_timeout_ms
            .map(|ms| format!("is left for the next hop {ms} ms after a 100 with no progress")),
        (!removed.is_empty()).then(|| format!("is not sent {}", list(removed))),
        peer.is_outside_trust_domain()
            .then(|| "is not sent P-Asserted-Identity under Privacy: id".to_owned()),
    ];
    settings.into_iter().flatten().collect()
}
