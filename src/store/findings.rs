//! What a change does that may not be meant, gathered as it is worked out and told as notes.

use std::fmt;

use super::past::Scope;
use super::timeline::bare;
use crate::snapshot::{ALWAYS, Pattern, Record, Timestamp, versions};
use crate::wording::some_of;

const LINES_SHOWN: usize = 5;
const EXAMPLES_SHOWN: usize = 20;

/// How often something was seen, and on which lines first.
#[derive(Clone, Debug, Default)]
pub struct Sighting {
    pub count: u64,
    lines: Vec<u64>,
}

impl Sighting {
    pub fn add(&mut self, line: u64) {
        self.count += 1;
        if self.lines.len() < LINES_SHOWN {
            self.lines.push(line);
        }
    }
}

impl fmt::Display for Sighting {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lines: Vec<String> = self.lines.iter().map(|line| format!("line {line}")).collect();
        write!(
            formatter,
            "{}{}",
            lines.join(", "),
            if self.count > lines.len() as u64 { " and more" } else { "" }
        )
    }
}

/// How often something happened, and the first times that it did.
#[derive(Debug, Default)]
pub(super) struct Examples {
    count: u64,
    first: Vec<String>,
}

impl Examples {
    pub fn add(&mut self, describe: impl FnOnce() -> String) {
        self.count += 1;
        self.first.extend((self.first.len() < EXAMPLES_SHOWN).then(describe));
    }

    /// `what` has `{}` where the count goes.
    pub fn note(&self, what: &str) -> Option<String> {
        let examples = || some_of(&self.first, self.count, "; ");
        (self.count > 0).then(|| format!("{}: {}", what.replace("{}", &self.count.to_string()), examples()))
    }
}

#[derive(Debug, Default)]
pub(super) struct Findings {
    dropped: Examples,
    late_cancels: Examples,
    idle_cancels: Examples,
}

impl Findings {
    /// Notes each scheduled change among settled records that the later ones have nothing in place of.
    pub fn compare_schedules(&mut self, pattern: Pattern, [before, after]: [&[Record]; 2], now: Timestamp) {
        for scheduled in before.iter().filter(|record| record.valid_from > now) {
            if !after
                .iter()
                .any(|kept| kept.valid_from == scheduled.valid_from && bare(*kept) == bare(*scheduled))
            {
                let action = if scheduled.deleted { "delete" } else { "set" };
                self.dropped.add(|| format!("{pattern} ({action} at {})", time_text(scheduled.valid_from)));
            }
        }
    }

    /// For a `cancel` of a key that has nothing scheduled in `cell`.
    pub fn add_idle_cancel(&mut self, pattern: Pattern, scope: Scope, cell: &[u8], now: Timestamp) {
        let of_key = versions(cell).filter(|version| version.record.scope() == scope);
        let changes = of_key.flat_map(|version| [version.record.valid_from, version.until]);
        match changes.filter(|&time| time != ALWAYS && time <= now).max() {
            Some(time) => self.late_cancels.add(|| format!("{pattern} at {}", time_text(time))),
            None => self.idle_cancels.add(|| pattern.to_string()),
        }
    }

    pub fn notes(&self) -> impl Iterator<Item = String> {
        [
            self.dropped.note("warning: it drops {} scheduled change(s)"),
            self.late_cancels.note(
                "warning: {} cancel(s) came too late, and it takes a new row to undo what has already taken effect",
            ),
            self.idle_cancels.note("{} cancel(s) found nothing scheduled"),
        ]
        .into_iter()
        .flatten()
    }
}

fn time_text(time: Timestamp) -> String {
    jiff::Timestamp::from_second(time).map(|time| time.to_string()).unwrap_or_default()
}
