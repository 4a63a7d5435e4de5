//! The counts of a replay, and its changes by kind, each with its first calls.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::{Value, json};

use super::fate::Fate;
use super::recorded::{CallIdentity, Recorded, Replayed};
use crate::route::Routing;
use crate::snapshot::Timestamp;

/// Further kinds count only in the total.
const MAX_KINDS: usize = 10_000;
const KINDS_SHOWN: usize = 50;
const EXAMPLES_SHOWN: usize = 3;

pub struct Replay<'a> {
    routing: &'a Routing,
    now: Timestamp,
    unchanged: u64,
    changed: u64,
    recorded_dips: u64,
    kinds: BTreeMap<Kind, (u64, Vec<Example>)>,
    /// The calls that each rule would match.
    rules: BTreeMap<String, u64>,
    /// By reason, with where the first is.
    skipped: BTreeMap<String, (u64, String)>,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Kind {
    before: Fate,
    after: Fate,
    has_other_destination: bool,
}

#[derive(Debug, Serialize)]
struct Example {
    #[serde(flatten)]
    call: CallIdentity,
    before: Fate,
    after: Fate,
}

impl<'a> Replay<'a> {
    pub fn new(routing: &'a Routing, now: Timestamp) -> Self {
        let rules = routing.policy.rules.iter().map(|rule| (rule.name.clone(), 0)).collect();
        let (unchanged, changed, recorded_dips, kinds, skipped) = Default::default();
        Self { routing, now, unchanged, changed, recorded_dips, kinds, rules, skipped }
    }

    /// Returns whether the line is a call record. `place` says where it is.
    pub fn add(&mut self, line: &[u8], place: impl FnOnce() -> String) -> bool {
        let record = serde_json::from_slice::<Recorded>(line).ok().filter(|record| record.outcome.is_some());
        let replayed = record.as_ref().ok_or_else(|| "it is no call record".to_owned());
        match replayed.and_then(|record| Ok((record.replay(self.routing, self.now)?, &record.identity))) {
            Ok((replayed, call)) => self.count(replayed, call),
            Err(reason) => self.skipped.entry(reason).or_insert_with(|| (0, place())).0 += 1,
        }
        record.is_some()
    }

    fn count(&mut self, Replayed { before, after, rules, has_recorded_dip }: Replayed, call: &CallIdentity) {
        self.recorded_dips += u64::from(has_recorded_dip);
        rules.into_iter().for_each(|rule| *self.rules.entry(rule).or_default() += 1);
        *if before == after { &mut self.unchanged } else { &mut self.changed } += 1;
        if before == after {
            return;
        }
        let kind = Kind {
            has_other_destination: before.refused.is_none()
                && after.refused.is_none()
                && before.destination != after.destination,
            before: before.without_destination(),
            after: after.without_destination(),
        };
        if self.kinds.len() < MAX_KINDS || self.kinds.contains_key(&kind) {
            let (count, examples) = self.kinds.entry(kind).or_default();
            *count += 1;
            examples.extend((examples.len() < EXAMPLES_SHOWN).then(|| Example {
                call: call.clone(),
                before,
                after,
            }));
        }
    }

    /// The commonest first.
    fn kinds(&self) -> Vec<(&Kind, u64, &[Example])> {
        let mut kinds: Vec<_> =
            self.kinds.iter().map(|(kind, (count, examples))| (kind, *count, &examples[..])).collect();
        kinds.sort_by_key(|(_, count, _)| std::cmp::Reverse(*count));
        kinds
    }

    pub fn to_json(&self) -> Value {
        let changes = self.kinds().into_iter().map(|(kind, calls, examples)| {
            json!({
                "calls": calls, "before": kind.before, "after": kind.after,
                "other_destination": kind.has_other_destination, "examples": examples,
            })
        });
        let skipped = self
            .skipped
            .iter()
            .map(|(reason, (count, first))| json!({"reason": reason, "lines": count, "first": first}));
        json!({
            "generation": self.routing.numbering.as_ref().map(|numbering| numbering.generation),
            "calls": self.unchanged + self.changed,
            "unchanged": self.unchanged,
            "changed": self.changed,
            "recorded_dips": self.recorded_dips,
            "changes": changes.collect::<Value>(),
            "rules": self.rules,
            "skipped": skipped.collect::<Value>(),
        })
    }

    pub fn to_text(&self) -> String {
        let (kinds, Self { changed, unchanged, .. }) = (self.kinds(), self);
        let mut lines =
            vec![format!("{} call(s): {changed} would change, {unchanged} would not", changed + unchanged)];
        for (Kind { before, after, has_other_destination }, count, examples) in kinds.iter().take(KINDS_SHOWN)
        {
            let other = if *has_other_destination { ", with another target, rn or cic" } else { "" };
            lines.push(format!("{count:>8}  {before} -> {after}{other}"));
            lines.extend(examples.iter().map(|Example { call, before, after }| {
                let caller = call.caller.as_deref().unwrap_or("no number");
                format!("{:10}{} from {caller} by {}: {before} -> {after}", "", call.dialled, call.peer)
            }));
        }
        let hidden = kinds.len().saturating_sub(KINDS_SHOWN);
        lines.extend(
            (hidden > 0).then(|| format!("and {hidden} rarer kind(s) of change, which --json lists")),
        );
        lines.extend(self.rules.iter().map(|(rule, count)| format!("rule {rule} matches {count} call(s)")));
        lines.extend((self.recorded_dips > 0).then(|| {
            format!("{} call(s) need a remote dip, and keep the result in their record", self.recorded_dips)
        }));
        lines.extend(
            self.skipped.iter().map(|(reason, (count, first))| {
                format!("{count} line(s) are skipped, first {first}: {reason}")
            }),
        );
        // A record holds what callers sent.
        lines.iter().map(|line| line.replace(char::is_control, "?")).collect::<Vec<_>>().join("\n")
    }
}
