//! What a row matches: one number, a prefix or a range, packed into sortable integers.

use std::fmt;

use crate::number::{Number, POWERS_OF_TEN};

const LENGTH_SHIFT: u32 = 50;
const KIND_SHIFT: u32 = 54;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PatternKind {
    Number,
    Prefix,
    Range,
}

/// Patterns sort by kind, then length, then value, which is their order in a file.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Pattern {
    /// Kind, digit count and value of the first number.
    pub key: u64,
    /// The same for a range's last number; otherwise equal to `key`.
    pub last_key: u64,
}

impl Pattern {
    pub fn number(number: &Number) -> Self {
        Self::of(PatternKind::Number, number.length(), number.value())
    }

    pub fn prefix(digits: &Number) -> Self {
        Self::of(PatternKind::Prefix, digits.length(), digits.value())
    }

    /// `None` unless both ends have one length and are in order. A range of one is that number.
    pub fn range(first: &Number, last: &Number) -> Option<Self> {
        if first == last {
            return Some(Self::number(first));
        }
        let key = |end: &Number| Self::of(PatternKind::Range, end.length(), end.value()).key;
        (first.length() == last.length() && first < last)
            .then(|| Self { key: key(first), last_key: key(last) })
    }

    pub(super) fn of(kind: PatternKind, length: usize, value: u64) -> Self {
        Self::from_key((kind as u64) << KIND_SHIFT | (length as u64) << LENGTH_SHIFT | value)
    }

    /// The first `digits` of a number, as a prefix.
    #[inline(always)]
    pub(super) fn prefix_of(&self, digits: usize) -> Self {
        Self::of(PatternKind::Prefix, digits, self.value() / POWERS_OF_TEN[self.length() - digits])
    }

    /// A number or a prefix.
    pub fn from_key(key: u64) -> Self {
        Self { key, last_key: key }
    }

    pub fn kind(&self) -> PatternKind {
        match self.key >> KIND_SHIFT {
            0 => PatternKind::Number,
            1 => PatternKind::Prefix,
            _ => PatternKind::Range,
        }
    }

    pub fn length(&self) -> usize {
        (self.key >> LENGTH_SHIFT & 15) as usize
    }

    pub(super) fn value(&self) -> u64 {
        self.key & ((1 << LENGTH_SHIFT) - 1)
    }

    /// `None` only for a key that no writer makes.
    pub fn first(&self) -> Option<Number> {
        Number::from_value(self.value(), self.length())
    }

    pub fn last(&self) -> Option<Number> {
        Self::from_key(self.last_key).first().filter(|_| self.kind() == PatternKind::Range)
    }

    pub fn country(&self) -> Option<u16> {
        let leading = self.length().min(3);
        Number::from_value(self.value() / POWERS_OF_TEN[self.length() - leading], leading)?.country()
    }

    /// A key above this one, below which every key has this one's country.
    pub fn end_of_country(&self) -> u64 {
        let unit = POWERS_OF_TEN[self.length().saturating_sub(3)];
        self.key + unit - self.value() % unit
    }

    /// How many numbers of `length` digits match.
    pub fn coverage(&self, length: usize) -> u64 {
        match self.kind() {
            PatternKind::Prefix => POWERS_OF_TEN[length.saturating_sub(self.length())],
            _ => self.last_key.saturating_sub(self.key).saturating_add(1),
        }
    }

    /// The `number` column: `+4477009*` for a prefix, and a range's first number.
    pub fn number_column(&self) -> String {
        let star = if self.kind() == PatternKind::Prefix { "*" } else { "" };
        self.first().map_or_else(String::new, |first| format!("{first}{star}"))
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.number_column())?;
        self.last().map_or(Ok(()), |last| write!(formatter, " to {last}"))
    }
}

impl fmt::Debug for Pattern {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}
