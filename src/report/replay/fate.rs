//! What becomes of a call, as far as both a call record and a decision tell.

use std::fmt;

use serde::Serialize;

use crate::engine::{Counter, expected_redirect, refusal};
use crate::route::{Call, Decision, Purpose, Refusal, Routing};

/// The outcomes with which a decision sends a call nowhere.
pub const REFUSALS: [Counter; 11] = [
    Counter::NotANumber,
    Counter::NoTable,
    Counter::Barred,
    Counter::NotHosted,
    Counter::NoRoute,
    Counter::RefusedByRoute,
    Counter::RefusedByRule,
    Counter::RefusedNotPorted,
    Counter::Released,
    Counter::DipFailed,
    Counter::ForeignCaller,
];

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Fate {
    /// The outcome, if it is refused.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refused: Option<String>,
    /// These two are set where the configuration chooses them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub status: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rule: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub via: Vec<String>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub withheld: bool,
    #[serde(flatten)]
    pub destination: Destination,
}

/// What the Request-URI gains.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Destination {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub target: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rn: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cic: Option<String>,
}

impl Fate {
    pub fn refused(outcome: Counter, status: Option<u16>, rule: Option<&str>) -> Self {
        Self {
            refused: Some(outcome.name().to_owned()),
            status: status.filter(|_| matches!(outcome, Counter::RefusedByRoute | Counter::RefusedByRule)),
            rule: rule.filter(|_| outcome == Counter::RefusedByRule).map(str::to_owned),
            ..Self::default()
        }
    }

    /// With `follows_route`, the call's own Route header leads it, and it needs no route of ours.
    pub fn of(routing: &Routing, call: &Call, decision: &Decision, follows_route: bool) -> Self {
        let is_query = call.purpose == Purpose::Lookup;
        let ending = match decision.route.and_then(|route| route.ok_or(Refusal::NoRoute)) {
            Err(reason @ (Refusal::Barred | Refusal::ByRoute(_) | Refusal::DipFailed)) if is_query => {
                Some(refusal(reason))
            }
            _ if is_query => None,
            _ if !decision.is_proxied(call) => {
                Some(expected_redirect(routing, call, decision)).map(|answer| (answer.status, answer.outcome))
            }
            Err(Refusal::NoRoute | Refusal::NotANumber) if follows_route => None,
            route => route.err().map(refusal),
        };
        if let Some((status, outcome)) = ending.filter(|(_, outcome)| REFUSALS.contains(outcome)) {
            let rule = decision.screening.as_ref().and_then(|screening| screening.refused_by);
            return Self::refused(outcome, (!is_query).then_some(status.code), rule.map(|rule| &*rule.name));
        }
        let via = if is_query || follows_route { &[] } else { decision.via() };
        let destination = decision.callee.as_ref().map(|callee| Destination {
            target: (callee.number != callee.dialled).then(|| callee.number.to_string()),
            rn: callee.marks.rn.as_ref().map(ToString::to_string),
            cic: callee.marks.cic.as_ref().map(ToString::to_string),
        });
        Self {
            via: via.iter().filter_map(|&id| Some(routing.policy.peers.get(id)?.name.clone())).collect(),
            withheld: decision.withholds_caller(),
            destination: destination.unwrap_or_default(),
            ..Self::default()
        }
    }

    /// What many calls have in common.
    pub fn without_destination(&self) -> Self {
        Self { destination: Destination::default(), ..self.clone() }
    }
}

impl fmt::Display for Fate {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.refused, &self.rule) {
            (_, Some(rule)) => write!(formatter, "refused by rule {rule}"),
            (Some(outcome), _) => write!(formatter, "refused as {outcome}"),
            _ if self.via.is_empty() => write!(formatter, "answered"),
            _ => write!(formatter, "via {}", self.via.join(" ")),
        }?;
        self.status.iter().try_for_each(|status| write!(formatter, " with {status}"))?;
        let Destination { target, rn, cic } = &self.destination;
        for (name, value) in [("target", target), ("rn", rn), ("cic", cic)] {
            value.iter().try_for_each(|value| write!(formatter, ", {name} {value}"))?;
        }
        formatter.write_str(if self.withheld { ", withheld" } else { "" })
    }
}
