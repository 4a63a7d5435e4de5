//! A base with its overlay, read as one table: which row answers for a number.

use std::cmp::{Ordering, Reverse};
use std::sync::Arc;

use super::format::{HAS_BARS, HAS_CALLERS};
use super::{Entry, FOREVER, Pattern, PatternKind, Record, Records, Snapshot, Timestamp};
use crate::number::{Number, POWERS_OF_TEN};

#[derive(Clone, Copy, Debug)]
pub struct Query<'a> {
    pub number: Number,
    pub now: Timestamp,
    /// Empty for a peer with no tenant.
    pub tenant: &'a [u8],
    pub caller: Option<Number>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hit<'a> {
    pub pattern: Pattern,
    pub record: Record<'a>,
}

impl Hit<'_> {
    /// A number or a range shows that the digits are a whole number; a prefix does not.
    #[inline]
    pub fn lists_the_number(&self) -> bool {
        self.pattern.kind() != PatternKind::Prefix
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Found<'a> {
    pub best: Option<Hit<'a>>,
    /// Of the matching rows that have a `target`, the best one bars the number.
    pub barred: bool,
    pub validity: Validity,
}

/// How far an answer holds beyond the query that it was for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Validity {
    /// When a row that could change it next starts or ends.
    pub until: Timestamp,
    pub is_for_any_caller: bool,
}

impl Validity {
    pub const UNLIMITED: Self = Self { until: FOREVER, is_for_any_caller: true };

    pub fn and(self, other: Self) -> Self {
        Self {
            until: self.until.min(other.until),
            is_for_any_caller: self.is_for_any_caller && other.is_for_any_caller,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Table {
    pub base: Arc<Snapshot>,
    pub overlay: Option<Arc<Snapshot>>,
}

impl From<Snapshot> for Table {
    fn from(base: Snapshot) -> Self {
        Self { base: Arc::new(base), overlay: None }
    }
}

impl Table {
    pub fn lookup<'a>(&'a self, query: &Query) -> Found<'a> {
        let mut best = None;
        let (barred, validity) = self.lookup_into(query, &mut best);
        Found { best, barred, validity }
    }

    /// [`Self::lookup`] without moving the row. `best` starts as `None`; the result is the rest of [`Found`].
    #[inline(always)]
    pub fn lookup_into<'a>(&'a self, query: &Query, best: &mut Option<Hit<'a>>) -> (bool, Validity) {
        let own = Pattern::number(&query.number);
        let cell = self.cell(own);
        // Most tables have only whole numbers, each with one row or none.
        if self.base.has_only_numbers() && self.overlay.as_deref().is_none_or(Snapshot::has_only_numbers) {
            if let Some(record) = Records(cell).only_plain() {
                *best = Some(Hit { pattern: own, record });
            }
            if best.is_some() || cell.is_empty() {
                return (false, Validity::UNLIMITED);
            }
        }
        self.hold_contest(query, (own, cell), best)
    }

    /// Among all the rows that match, starting with the number's `own`.
    #[inline(never)]
    fn hold_contest<'a>(
        &'a self,
        query: &Query,
        (own, cell): Entry<'a>,
        best: &mut Option<Hit<'a>>,
    ) -> (bool, Validity) {
        let (length, value) = (own.length(), own.value());
        let mut contest = Contest { query, best, best_target: None, validity: Validity::UNLIMITED };
        contest.enter(own, cell);

        // A row for many numbers can bar one that has a row of its own; otherwise it just loses.
        let reads_all = self.either(|file| file.header.flags) & HAS_BARS != 0;
        let mut lengths = u32::from(self.either(|file| file.header.prefix_lengths)) & ((2 << length) - 1);
        while let Some(digits) = lengths.checked_ilog2() {
            lengths ^= 1 << digits;
            let coverage = POWERS_OF_TEN[length - digits as usize];
            if !reads_all
                && contest.best.as_ref().is_some_and(|best| best.pattern.coverage(length) < coverage)
            {
                break;
            }
            let prefix = own.prefix_of(digits as usize);
            contest.enter(prefix, self.cell(prefix));
        }

        let has_ranges = self.files().any(|file| !file.ranges().0.is_empty());
        if has_ranges
            && (reads_all || contest.best.as_ref().is_none_or(|best| best.pattern.coverage(length) > 1))
        {
            self.each_range_with(length, value, |range, cell| contest.enter(range, cell));
        }
        (contest.best_target.is_some_and(|(_, is_bar)| is_bar), contest.validity)
    }

    /// Whether any row that matches has a `target`, even one that is beaten.
    pub fn has_target_for(&self, query: &Query) -> bool {
        let mut contest =
            Contest { query, best: &mut None, best_target: None, validity: Validity::UNLIMITED };
        self.each_match(&query.number, |pattern, cell| contest.enter(pattern, cell));
        contest.best_target.is_some()
    }

    /// Visits every pattern that matches a number, with its cell, which may be empty.
    pub(super) fn each_match<'a>(&'a self, number: &Number, mut visit: impl FnMut(Pattern, &'a [u8])) {
        let (length, value) = (number.length(), number.value());
        let lengths = self.either(|file| file.header.prefix_lengths);
        let prefixes = (1..=length)
            .filter(|digits| lengths >> digits & 1 == 1)
            .map(|digits| Pattern::number(number).prefix_of(digits));
        for pattern in prefixes.chain([Pattern::number(number)]) {
            visit(pattern, self.cell(pattern));
        }
        self.each_range_with(length, value, visit);
    }

    #[inline(always)]
    fn each_range_with<'a>(&'a self, length: usize, value: u64, mut visit: impl FnMut(Pattern, &'a [u8])) {
        let key = Pattern::of(PatternKind::Range, length, value).key;
        let overlay = self.overlay.as_deref();
        self.base.ranges().containing(key, &mut |range, cell| {
            if overlay.is_none_or(|overlay| overlay.ranges().find(range).is_none()) {
                visit(range, self.base.cell(cell).unwrap_or_default());
            }
        });
        if let Some(overlay) = overlay {
            overlay.ranges().containing(key, &mut |range, cell| {
                visit(range, overlay.cell(cell).unwrap_or_default());
            });
        }
    }

    /// Whether any answer depends on [`Query::caller`].
    pub fn has_caller_rows(&self) -> bool {
        self.either(|file| file.header.flags) & HAS_CALLERS != 0
    }

    /// The cell of exactly this pattern; empty if there is none.
    #[inline(always)]
    pub fn cell(&self, pattern: Pattern) -> &[u8] {
        let overlaid = self.overlay.as_ref().and_then(|overlay| overlay.get(pattern));
        if overlaid.is_some() { overlaid } else { self.base.get(pattern) }.unwrap_or_default()
    }

    /// Every pattern that has records, in order.
    pub fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        join(self.base.entries(), self.overlay_entries()).filter_map(|(pattern, base, overlay)| {
            Some((pattern, overlay.or(base).filter(|cell| !cell.is_empty())?))
        })
    }

    pub fn overlay_entries(&self) -> impl Iterator<Item = Entry<'_>> {
        self.overlay.iter().flat_map(|overlay| overlay.entries())
    }

    pub fn overlay_patterns(&self) -> u64 {
        self.overlay.as_ref().map_or(0, |overlay| overlay.patterns())
    }

    /// The base, and then any overlay.
    pub fn files(&self) -> impl Iterator<Item = &Arc<Snapshot>> {
        [&self.base].into_iter().chain(&self.overlay)
    }

    /// Whether any of its records may be a wanted one. It reads only the distinct cells, of which there are few, so it
    /// can be true of a row that the overlay has replaced.
    pub fn may_have(&self, is_wanted: impl Fn(&Record) -> bool) -> bool {
        self.files().flat_map(|file| file.cells()).flat_map(Records).any(|record| is_wanted(&record))
    }

    fn either(&self, bits: impl Fn(&Snapshot) -> u16) -> u16 {
        bits(&self.base) | self.overlay.as_deref().map_or(0, bits)
    }
}

/// The greater rank wins: fewest numbers covered, a tenant's row, the longer caller,
/// a range before a prefix, the higher first number.
type Rank = (Reverse<u64>, bool, usize, bool, u64);

impl Query<'_> {
    /// Whether rows of this tenant and caller apply.
    #[inline]
    pub(super) fn sees(&self, (tenant, caller): (&[u8], &[u8])) -> bool {
        (tenant.is_empty() || tenant == self.tenant)
            && (caller.is_empty() || self.caller.is_some_and(|number| number.digits().starts_with(caller)))
    }

    pub(super) fn rank(&self, Hit { pattern, record }: &Hit) -> Rank {
        (
            Reverse(pattern.coverage(self.number.length())),
            !record.tenant.is_empty(),
            record.caller.len(),
            pattern.kind() != PatternKind::Prefix,
            pattern.value(),
        )
    }
}

struct Contest<'a, 'q> {
    query: &'q Query<'q>,
    best: &'q mut Option<Hit<'a>>,
    /// The best row that has a `target`, and whether that is a bar.
    best_target: Option<(Rank, bool)>,
    validity: Validity,
}

impl<'a> Contest<'a, '_> {
    /// Enters the row in force of each of the cell's keys.
    #[inline(always)]
    fn enter(&mut self, pattern: Pattern, cell: &'a [u8]) {
        if !cell.is_empty() {
            self.enter_records(pattern, cell);
        }
    }

    fn enter_records(&mut self, pattern: Pattern, cell: &'a [u8]) {
        if let Some(record) = Records(cell).only_plain() {
            return self.offer(Hit { pattern, record });
        }
        let mut latest: Option<Record<'a>> = None;
        for record in Records(cell).filter(|record| !record.is_past()) {
            self.validity.is_for_any_caller &= record.caller.is_empty();
            if !self.query.sees(record.scope()) {
                continue;
            }
            if record.valid_from > self.query.now {
                self.validity.until = self.validity.until.min(record.valid_from);
            } else {
                if let Some(earlier) = latest.filter(|earlier| earlier.scope() != record.scope()) {
                    self.offer(Hit { pattern, record: earlier });
                }
                latest = Some(record);
            }
        }
        if let Some(record) = latest {
            self.offer(Hit { pattern, record });
        }
    }

    #[inline]
    fn offer(&mut self, hit: Hit<'a>) {
        if hit.record.deleted || hit.record.valid_until <= self.query.now {
            return;
        }
        self.validity.until = self.validity.until.min(hit.record.valid_until);
        if !hit.record.target.is_empty() {
            self.best_target = self.best_target.max(Some((self.query.rank(&hit), hit.record.is_bar())));
        }
        if self.best.as_ref().is_none_or(|best| self.query.rank(&hit) > self.query.rank(best)) {
            *self.best = Some(hit);
        }
    }
}

/// A pattern with what each of two sequences holds for it.
pub type Joined<A, B> = (Pattern, Option<A>, Option<B>);

/// Walks two sequences that are sorted by pattern, side by side.
pub fn join<A, B>(
    left: impl Iterator<Item = (Pattern, A)>,
    right: impl Iterator<Item = (Pattern, B)>,
) -> impl Iterator<Item = Joined<A, B>> {
    let (mut left, mut right) = (left.peekable(), right.peekable());
    std::iter::from_fn(move || {
        let order = match (left.peek(), right.peek()) {
            (Some(left), Some(right)) => left.0.cmp(&right.0),
            (Some(_), None) => Ordering::Less,
            (None, _) => Ordering::Greater,
        };
        let left = left.next_if(|_| order.is_le());
        let right = right.next_if(|_| order.is_ge());
        let pattern = left.as_ref().map(|entry| entry.0).or(right.as_ref().map(|entry| entry.0))?;
        Some((pattern, left.map(|entry| entry.1), right.map(|entry| entry.1)))
    })
}
