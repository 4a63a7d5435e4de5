//! The `[[rule]]` tables: which new calls are refused, withheld or reported.

use serde::Deserialize;
use toml::Spanned;

use super::problem::{Problem, problem};
use super::values::{Name, parse_refusal_code, text_value};
use crate::route::{CallerKind, Condition, MAX_RULES, Network, Party, Peers, Rule, RuleAction, RuleStatus};
use crate::sip::{Status, is_header_name};
use crate::snapshot::ListName;

const MAX_REASON_BYTES: usize = 512;
const MAX_LISTS_PER_CONDITION: usize = 16;

text_value!(
    Reason(String) = |text| {
        let is_sound =
            (1..=MAX_REASON_BYTES).contains(&text.trim().len()) && !text.contains(char::is_control);
        is_sound
            .then(|| text.trim().to_owned())
            .ok_or_else(|| format!("a reason is 1 to {MAX_REASON_BYTES} bytes with no control characters"))
    }
);

#[derive(Debug, Deserialize)]
#[serde(untagged, expecting = "give a list's name in quotes, or several in brackets")]
enum Lists {
    One(String),
    Several(Vec<String>),
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RuleKeys {
    name: Spanned<Name>,
    peers: Option<Spanned<Vec<Spanned<String>>>>,
    caller_in: Option<Spanned<Lists>>,
    caller_not_in: Option<Spanned<Lists>>,
    number_in: Option<Spanned<Lists>>,
    number_not_in: Option<Spanned<Lists>>,
    caller_is: Option<Spanned<CallerKind>>,
    action: RuleAction,
    status: Option<Spanned<u16>>,
    reason: Option<Reason>,
}

pub fn compile(tables: &[RuleKeys], peers: &Peers, network: &Network) -> Result<Vec<Rule>, Problem> {
    let mut rules: Vec<Rule> = Vec::new();
    for keys in tables {
        let name = &keys.name.get_ref().0;
        if rules.len() == MAX_RULES {
            return Err(problem(&keys.name, format!("there can be at most {MAX_RULES} rules")));
        } else if rules.iter().any(|rule| rule.name == *name) {
            return Err(problem(&keys.name, format!("an earlier rule is named {name:?} too")));
        }
        // A rule that is tried as `report` keeps what it will refuse with.
        let may_refuse = matches!(keys.action, RuleAction::Refuse | RuleAction::Report);
        if !may_refuse && (keys.status.is_some() || keys.reason.is_some()) {
            return Err(problem(&keys.name, "`status` and `reason` are for a rule that refuses"));
        }
        let code = parse_refusal_code(keys.status.clone(), "status")?.unwrap_or(Status::FORBIDDEN.code);
        let reason = keys.reason.as_ref().map(|reason| reason_value(&reason.0, code));
        rules.push(Rule {
            name: name.clone(),
            peers: keys.peers.as_ref().map(|names| peer_names(names, peers)).transpose()?,
            conditions: conditions(keys, network)?,
            action: keys.action,
            status: RuleStatus {
                code,
                is_network_blocked: code == 603
                    && reason.as_ref().is_some_and(|reason| reason.contains("v=analytics1")),
            },
            reason_row: reason.map(|value| format!("Reason: {value}\r\n")).unwrap_or_default(),
            counter_slot: Default::default(),
        });
    }
    Ok(rules)
}

fn peer_names(listed: &Spanned<Vec<Spanned<String>>>, peers: &Peers) -> Result<Vec<String>, Problem> {
    if let Some(name) = listed.get_ref().iter().find(|name| peers.named(name.get_ref().as_bytes()).is_none())
    {
        return Err(problem(name, format!("no [[peer]] is named {:?}", name.get_ref())));
    }
    let mut names: Vec<String> = listed.get_ref().iter().map(|name| name.get_ref().clone()).collect();
    names.sort();
    if names.is_empty() {
        Err(problem(listed, "`peers` names no peer; leave it out for all of them"))
    } else {
        Ok(names)
    }
}

fn conditions(keys: &RuleKeys, network: &Network) -> Result<Vec<Condition>, Problem> {
    let needs_country = |kind: &&Spanned<CallerKind>| {
        matches!(kind.get_ref(), CallerKind::National | CallerKind::International)
    };
    if let Some(kind) = keys.caller_is.as_ref().filter(needs_country).filter(|_| network.plan.is_none()) {
        return Err(problem(
            kind,
            "[network] needs a `country`, to tell national callers from international ones",
        ));
    }
    let listed = [
        (Party::Caller, true, &keys.caller_in),
        (Party::Caller, false, &keys.caller_not_in),
        (Party::Called, true, &keys.number_in),
        (Party::Called, false, &keys.number_not_in),
    ];
    let listed = listed.into_iter().filter_map(|(party, is_in, lists)| {
        Some(list_names(lists.as_ref()?).map(|lists| Condition::Listed { party, is_in, lists }))
    });
    keys.caller_is.iter().map(|kind| Ok(Condition::CallerIs(*kind.get_ref()))).chain(listed).collect()
}

fn list_names(lists: &Spanned<Lists>) -> Result<Vec<ListName>, Problem> {
    let names = match lists.get_ref() {
        Lists::One(name) => std::slice::from_ref(name),
        Lists::Several(names) => names,
    };
    if !(1..=MAX_LISTS_PER_CONDITION).contains(&names.len()) {
        return Err(problem(lists, format!("a condition names from 1 to {MAX_LISTS_PER_CONDITION} lists")));
    }
    names
        .iter()
        .map(|name| name.parse().map_err(|reason| problem(lists, format!("{name:?}: {reason}"))))
        .collect()
}

/// What is a value of RFC 3326 already, such as `Q.850;cause=21`, stays as it is. Anything else is its text.
fn reason_value(reason: &str, code: u16) -> String {
    let is_whole = reason.split_once(';').is_some_and(|(protocol, params)| {
        is_header_name(protocol.trim().as_bytes())
            && ["cause", "text"].iter().any(|param| {
                params.trim_start().strip_prefix(param).is_some_and(|rest| rest.trim_start().starts_with('='))
            })
    });
    match is_whole {
        true => reason.to_owned(),
        false => format!("SIP;cause={code};text=\"{}\"", reason.replace('\\', "\\\\").replace('"', "\\\"")),
    }
}
