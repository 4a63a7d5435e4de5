//! Whether a snapshot has any entry in a span of keys. Its directory is a hash table, which cannot say,
//! so the pages' ids are sorted the first time that this is asked.

use super::page::{self, PAGE_SHIFT};
use super::{Pattern, PatternKind, Snapshot, Table};
use crate::number::{MAX_DIGITS, Number, POWERS_OF_TEN};

impl Snapshot {
    /// Whether an entry of this kind and length starts with `digits`, which are no longer than that.
    fn has_under(&self, kind: PatternKind, digits: &Number, length: usize) -> bool {
        let unit = POWERS_OF_TEN[length - digits.length()];
        let first = Pattern::of(kind, length, digits.value() * unit).key;
        let last = first + unit - 1;
        if kind == PatternKind::Range {
            return self.ranges().overlap(first, last);
        }
        let ids = &self.page_index().ids;
        // A page is never empty, so only the two at the span's ends can fail.
        let inside = ids[ids.partition_point(|&id| id < first >> PAGE_SHIFT)..]
            .iter()
            .take_while(|&&id| id <= last >> PAGE_SHIFT);
        let mut pages = inside.filter_map(|id| page::find_page(self.directory(), id << PAGE_SHIFT));
        pages.any(|page| page.has_key_within(self.bytes(), first, last))
    }

    #[inline]
    fn has_any_under(&self, kinds: &[PatternKind], digits: &Number, lengths: u32) -> bool {
        kinds.iter().any(|&kind| {
            let lengths = u32::from(self.page_index().lengths[kind as usize]) & lengths;
            lengths != 0
                && (1..=MAX_DIGITS)
                    .any(|length| lengths >> length & 1 == 1 && self.has_under(kind, digits, length))
        })
    }
}

/// These count every tenant's rows, and rows that are scheduled, expired or lately deleted.
impl Table {
    /// Does the sorting now, so that no worker has to.
    pub fn prepare_spans(&self) {
        self.files().for_each(|file| _ = file.page_index());
    }

    /// Whether any row is for a longer number or prefix that starts with these digits.
    #[inline]
    pub fn has_rows_below(&self, digits: &Number) -> bool {
        let kinds = [PatternKind::Number, PatternKind::Prefix, PatternKind::Range];
        self.files().any(|file| file.has_any_under(&kinds, digits, !0 << (digits.length() + 1)))
    }

    /// Whether any row is for a number of this length that starts with these digits.
    pub fn has_numbers_under(&self, digits: &Number, length: usize) -> bool {
        length >= digits.length()
            && self.files().any(|file| {
                file.has_any_under(&[PatternKind::Number, PatternKind::Range], digits, 1 << length)
            })
    }

    /// The same, for any greater length.
    #[inline]
    pub fn has_longer_numbers_under(&self, digits: &Number, length: usize) -> bool {
        let lengths = !0 << (length.max(digits.length()) + 1);
        self.files()
            .any(|file| file.has_any_under(&[PatternKind::Number, PatternKind::Range], digits, lengths))
    }
}
