//! What a table said about a number a short while ago, which is what the porting window asks.

use super::{ALWAYS, FOREVER, Hit, Pattern, Query, Record, Records, Table, Timestamp};

/// Each costs a reading of every cell that matches the number.
const MAX_VERSIONS_TRIED: usize = 64;

/// What one key held from the end of its previous version.
#[derive(Clone, Copy, Debug)]
pub struct Version<'a> {
    pub kind: VersionKind,
    /// The row, or for the other kinds a record with the key's scope.
    pub record: Record<'a>,
    pub until: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum VersionKind {
    Row,
    NoRow,
    /// Before `record`, which has a date but no past: it came with the first table, or from a release that kept none.
    Unknown,
}

impl<'a> Version<'a> {
    pub fn row(&self) -> Option<&Record<'a>> {
        (self.kind == VersionKind::Row).then_some(&self.record)
    }
}

/// Every version in a cell, past, current and scheduled, by scope and then oldest first.
pub fn versions(cell: &[u8]) -> impl Iterator<Item = Version<'_>> {
    let (mut records, mut previous_scope) = (Records(cell).peekable(), None);
    let of_next_record = move || {
        let record = records.next()?;
        let version = |kind, until| Version { kind, record, until };
        let is_first = previous_scope.replace(record.scope()) != Some(record.scope());
        if record.is_past() {
            let kind = if record.had_no_row { VersionKind::NoRow } else { VersionKind::Row };
            return Some([None, Some(version(kind, record.valid_until)), None]);
        }
        let next = records.peek().filter(|next| next.scope() == record.scope());
        let replaced_at = next.map_or(FOREVER, |next| next.valid_from);
        Some([
            (is_first && record.ported_at() != ALWAYS)
                .then(|| version(VersionKind::Unknown, record.ported_at())),
            (!record.deleted).then(|| version(VersionKind::Row, record.valid_until.min(replaced_at))),
            (record.deleted || record.valid_until < replaced_at)
                .then(|| version(VersionKind::NoRow, replaced_at)),
        ])
    };
    std::iter::from_fn(of_next_record).flatten().flatten()
}

impl Table {
    /// Whether `holds` is true of the row that answered for a number, or of its having none, just before any change
    /// after `since`. Where the table does not know what came before an RN, it may have been, so that counts too.
    pub fn held_since(
        &self,
        query: &Query,
        since: Timestamp,
        holds: impl Fn(Option<&Record>) -> bool,
    ) -> bool {
        let (mut has_held, mut tried) = (false, 0);
        self.each_match(&query.number, |pattern, cell| {
            let has_ended_lately = |version: &Version| since < version.until && version.until <= query.now;
            let ended =
                versions(cell).filter(|version| query.sees(version.record.scope())).filter(has_ended_lately);
            for version in ended.take(MAX_VERSIONS_TRIED - tried) {
                tried += 1;
                has_held |= match version.kind {
                    VersionKind::Unknown if !version.record.rn.is_empty() => {
                        self.lookup(query).best == Some(Hit { pattern, record: version.record })
                    }
                    _ => holds(self.best_beside(query, pattern, &version).as_ref().map(|hit| &hit.record)),
                };
            }
        });
        has_held
    }

    /// The row that answered while one key held `version`, with every other key as it was when that ended.
    fn best_beside<'a>(&'a self, query: &Query, of: Pattern, version: &Version<'a>) -> Option<Hit<'a>> {
        let mut best = version.row().map(|&record| Hit { pattern: of, record });
        self.each_match(&query.number, |pattern, cell| {
            let mut previous_scope = None;
            for other in versions(cell).filter(|other| other.until >= version.until) {
                let (scope, hit) = (other.record.scope(), Hit { pattern, record: other.record });
                let is_another_key = (pattern, scope) != (of, version.record.scope());
                if previous_scope.replace(scope) != Some(scope)
                    && is_another_key
                    && other.kind == VersionKind::Row
                    && query.sees(scope)
                    && best.as_ref().is_none_or(|best| query.rank(&hit) > query.rank(best))
                {
                    best = Some(hit);
                }
            }
        });
        best
    }
}
