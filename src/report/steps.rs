//! A routing decision in words, step by step.

use super::Columns;
use crate::route::{
    Call, Callee, CallerVerdict, Decision, Dip, Refusal, Routing, Rule, RuleAction, RuleVerdict, Screener,
    Selector,
};
use crate::sip::Subscriber;
use crate::wording::some_of;

/// Its name, and what happened in it.
pub type Step = (&'static str, String);

/// `asked` tells of the remote sources that the decision needed.
pub fn explain(routing: &Routing, call: &Call, decision: &Decision, asked: Vec<Step>) -> Vec<Step> {
    let peer = call.peer;
    let received = Subscriber::new(call.uri.user);
    let has_marks = received.other_params().count() < received.params.count();
    let trust = match (peer.trusted, has_marks) {
        (true, _) => "trusted",
        (false, true) => "untrusted, so its npdi, rn and cic are dropped",
        (false, false) => "untrusted",
    };
    let tenant = if peer.tenant.is_empty() { String::new() } else { format!(", tenant {}", peer.tenant) };
    let domain = if peer.is_outside_trust_domain() {
        ", outside the trust domain, so its P-Asserted-Identity is removed"
    } else {
        ""
    };
    let mut steps = vec![("peer", format!("{}: {trust}{tenant}{domain}", peer.name))];
    steps.extend(
        decision
            .caller
            .map(|verdict| match verdict {
                CallerVerdict::Served => "this peer's network serves the caller's number",
                CallerVerdict::Foreign => "another network serves the caller's number",
                CallerVerdict::Anonymous => "there is no caller's number to check",
            })
            .map(|text| ("caller", text.to_owned())),
    );
    steps.extend(decision.callee.iter().map(|callee| explain_number(callee, decision)));
    if decision.screening.is_some() {
        explain_rules(routing, call, decision, &mut steps);
    }
    if let Some(callee) =
        decision.callee.as_ref().filter(|_| !matches!(decision.route, Err(Refusal::ByRule(_))))
    {
        explain_row(callee, routing, decision, &mut steps);
    }
    steps.extend(asked);
    if let Some(dip) = decision.dip {
        steps.push(("dip", explain_dip(dip, decision.callee.as_ref())));
    }
    if decision.callee.as_ref().is_some_and(|callee| callee.is_hosted) {
        steps.push(("hosted", "this network serves the number".to_owned()));
    }
    if let Some((first, count @ 1..)) = decision.listing.as_ref().map(|listing| listing.unknown) {
        let name = format!("{:?}", String::from_utf8_lossy(first));
        steps.push((
            "skipped",
            format!("no [[peer]] with a `to` is named {}", some_of([name], count.into(), ", ")),
        ));
    }
    steps.push(match decision.route {
        Ok(None) => ("route", "there are no routes, so the Request-URI's host stays".to_owned()),
        Ok(Some(route)) => {
            let via: Vec<&str> =
                decision.via().iter().filter_map(|&id| Some(&*routing.policy.peers.get(id)?.name)).collect();
            let is_by_rn = decision.callee.as_ref().is_some_and(|callee| callee.marks.rn.is_some());
            let how = match route.selector {
                Selector::Number(_) | Selector::List(_) if is_by_rn => {
                    ", which the RN matches by rn_is_number"
                }
                _ => "",
            };
            let row = decision
                .listing
                .as_ref()
                .and_then(|listing| listing.pattern)
                .map(|row| format!(", row {row}"))
                .unwrap_or_default();
            ("route", format!("{}{row}{how}, via {}", route.selector, via.join(", then ")))
        }
        Err(Refusal::NotANumber) => {
            ("refused", "the user part is not a number, so it is not dipped".to_owned())
        }
        Err(Refusal::NoTable) => ("refused", "no table has been built yet".to_owned()),
        Err(Refusal::Barred) if decision.callee.as_ref().is_some_and(|callee| callee.is_overridden) => (
            "refused",
            "a row with target !, in that list or in the table, bars the number; only a target lifts a bar"
                .to_owned(),
        ),
        Err(Refusal::Barred) => ("refused", "a row with target ! bars the number".to_owned()),
        Err(Refusal::NotHosted) => (
            "refused",
            "it has our RN, but we do not serve the number, and have not within the porting window"
                .to_owned(),
        ),
        Err(Refusal::Released(_)) => (
            "refused",
            "the number is in our ranges or has our RN, and we neither serve it nor know who does".to_owned(),
        ),
        Err(Refusal::DipFailed) => (
            "refused",
            "it could not be dipped, and on_failure refuses it or it has nowhere else to go".to_owned(),
        ),
        Err(Refusal::ForeignCaller) => ("refused", "caller_check refuses this caller".to_owned()),
        Err(Refusal::ByRule(_)) => {
            let rule = decision
                .screening
                .as_ref()
                .and_then(|screening| screening.refused_by)
                .map_or("", |rule| &rule.name);
            let reason = Some(decision.reason_row().trim_end()).filter(|row| !row.is_empty());
            (
                "refused",
                format!("by rule {rule:?}{}", reason.map(|row| format!(", with {row}")).unwrap_or_default()),
            )
        }
        Err(Refusal::ByRoute(code)) => {
            let selector = decision.refused_by.map(|route| route.selector.to_string()).unwrap_or_default();
            ("refused", format!("the route with {selector} has refuse = {code}"))
        }
        Err(Refusal::NoRoute) => ("refused", "no route matches".to_owned()),
    });
    steps
}

fn explain_number(callee: &Callee, decision: &Decision) -> Step {
    let as_read = decision.read_as.map_or("", |_| ", read in the dialect that the peer's `reads` names");
    match callee.was_short_code {
        true => ("number", format!("a short code, which rows and routes name as {}", callee.dialled)),
        false => ("number", format!("{}{as_read}", callee.dialled)),
    }
}

/// A step for each rule that is tried.
fn explain_rules(routing: &Routing, call: &Call, decision: &Decision, steps: &mut Vec<Step>) {
    let (numbering, called) =
        (routing.numbering.as_ref(), decision.callee.as_ref().map(|callee| callee.dialled));
    let missing = |rule: &Rule| {
        let list =
            rule.lists().find(|list| numbering.is_none_or(|numbering| !numbering.lists.contains_key(*list)));
        list.map(|list| format!("; {list} is not loaded, and counts as empty")).unwrap_or_default()
    };
    Screener::new(&routing.policy, numbering, call, called).run(|_, rule, verdict| {
        let effect = match rule.action {
            RuleAction::Allow => "allows the call, and no later rule is tried",
            RuleAction::Refuse => "refuses the call",
            RuleAction::Withhold if decision.is_proxied(call) => {
                "withholds the caller: From is made anonymous, with Privacy: id"
            }
            RuleAction::Withhold => "asks the client to withhold the caller",
            RuleAction::Report => "only reports the call",
        };
        let text = match verdict {
            RuleVerdict::Matches => format!("matches, and {effect}{}", missing(rule)),
            RuleVerdict::Fails(condition) => {
                format!("no match, since {condition} does not hold{}", missing(rule))
            }
            RuleVerdict::Spares(list) => format!("refuses nothing while {list} is not loaded"),
        };
        steps.push(("rule", format!("{}: {text}", rule.name)));
    });
}

fn explain_row(callee: &Callee, routing: &Routing, decision: &Decision, steps: &mut Vec<Step>) {
    if callee.answer.is_some_and(|answer| answer.target.is_some()) {
        steps.push(("translate", format!("a remote source gives the target {}", callee.number)));
    } else if callee.number != callee.dialled {
        steps.push(("translate", format!("its row's target is {}", callee.number)));
    }
    if !matches!(decision.route, Err(Refusal::NoTable)) {
        let list = routing.policy.network.override_list.as_ref().filter(|_| callee.is_overridden);
        let whose = list.map(|list| format!(", from {list}, which overrides the table")).unwrap_or_default();
        steps.push((
            "row",
            callee
                .row
                .map_or("none".to_owned(), |row| format!("{}{whose}", Columns::of(row.pattern, &row.record))),
        ));
    }
}

fn explain_dip(dip: Dip, callee: Option<&Callee>) -> String {
    let rn = callee.and_then(|callee| callee.marks.rn.clone()).unwrap_or_default();
    match dip {
        Dip::Ported | Dip::NotPorted if callee.is_some_and(Callee::has_fallen_back) => {
            "no source answered, so our own row is used".to_owned()
        }
        Dip::ShortCode => "skipped: a short code goes on as dialled".to_owned(),
        Dip::PortedOn if rn.as_bytes().is_empty() => {
            "it was sent to us, but left within the porting window".to_owned()
        }
        Dip::Ported => format!("ported, to RN {rn}"),
        Dip::NotPorted => "not ported".to_owned(),
        Dip::PortedOn => format!("it was sent to us, but left for RN {rn} within the porting window"),
        Dip::NotCovered => "skipped: it has no row, and is outside `covers`".to_owned(),
        Dip::NotQueried => "skipped: the query policy leaves it to another network".to_owned(),
        Dip::AwaitingRelease => {
            "skipped: the query policy dips only if a next hop answers 380, 404 or 410".to_owned()
        }
        Dip::Failed => "failed: no source answered, so no npdi is added".to_owned(),
        Dip::Unmarked if callee.is_some_and(|callee| callee.answer.is_some()) => {
            "skipped: the source gave the number back with no npdi".to_owned()
        }
        Dip::Unmarked => "skipped: its row's rn is !".to_owned(),
        Dip::TrustedNpdi => "skipped: a trusted peer sent npdi".to_owned(),
        Dip::TrustedRn => format!("skipped: a trusted peer sent RN {rn}"),
        Dip::TrustedCic => "skipped: a trusted peer sent another carrier's cic".to_owned(),
        Dip::Emergency => "skipped: an emergency call goes on unchanged".to_owned(),
    }
}
