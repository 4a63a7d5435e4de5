//! The called party as the steps of a decision come to know it, and what its dip found.

use super::called_party::CalledNumber;
use super::{Call, Knowledge, Network, RemoteAnswer, RemoteDip};
use crate::number::{Code, Number};
use crate::sip::Portability;
use crate::snapshot::{Extras, Hit, Record, Timestamp, Validity};

/// What the dip found, or why there was none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dip {
    Ported,
    NotPorted,
    /// It came with our RN or `cic`, but the number left within the porting window.
    PortedOn,
    /// No row, and outside `covers`.
    NotCovered,
    /// The row's `rn` is `!`, or a remote source gave the number back as it was.
    Unmarked,
    /// The query policy leaves it to another network.
    NotQueried,
    /// The query policy dips it only if a next hop releases it.
    AwaitingRelease,
    /// Every remote source failed, and the call goes on.
    Failed,
    TrustedNpdi,
    TrustedRn,
    TrustedCic,
    Emergency,
    ShortCode,
}

impl Dip {
    /// The result of a dip that has found these.
    #[inline]
    pub(super) fn of(marks: &Portability) -> Self {
        if marks.rn.is_some() { Self::Ported } else { Self::NotPorted }
    }

    pub fn is_ported(self) -> bool {
        matches!(self, Self::Ported | Self::PortedOn)
    }

    /// Whether we have looked the number up, with either result.
    #[inline]
    pub fn is_made(self) -> bool {
        self.is_ported() || self == Self::NotPorted
    }
}

/// The called party as the next hop is to be told.
#[derive(Clone, Debug)]
pub struct Callee<'a> {
    /// As received, in international form. A short code gets its country's code here, only to match rows and routes.
    pub dialled: Number,
    /// After translation.
    pub number: Number,
    /// It came as bare digits and no dial plan read it, so by default it goes out that way.
    pub is_bare: bool,
    pub was_short_code: bool,
    pub marks: Portability<'a>,
    /// It came with our `cic`, which has been taken off.
    pub had_our_cic: bool,
    pub is_in_our_ranges: bool,
    pub row: Option<Hit<'a>>,
    /// The row is from the `override` list.
    pub is_overridden: bool,
    /// What a remote source said. It takes the place of the row's RN and `cic`.
    pub answer: Option<&'a RemoteAnswer>,
    /// The dialled number has a row of its own, or is in a range.
    pub is_listed: bool,
    pub is_hosted: bool,
    /// The remote dip whose sources have all failed.
    pub failed_dip: Option<&'a RemoteDip>,
    /// How long, and for whom, the answer holds.
    pub validity: Validity,
}

impl<'a> Callee<'a> {
    #[inline(always)]
    pub(super) fn new(CalledNumber { number, is_bare, is_short_code }: CalledNumber) -> Self {
        Self {
            dialled: number,
            number,
            is_bare,
            was_short_code: is_short_code,
            marks: Portability::default(),
            had_our_cic: false,
            is_in_our_ranges: false,
            row: None,
            is_overridden: false,
            answer: None,
            is_listed: false,
            is_hosted: false,
            failed_dip: None,
            validity: Validity::UNLIMITED,
        }
    }

    #[inline]
    pub(super) fn record(&self) -> Option<&Record<'a>> {
        self.row.as_ref().map(|row| &row.record)
    }

    /// It is a short code that no row has translated, so it goes on as dialled.
    #[inline]
    pub fn is_short_code(&self) -> bool {
        self.was_short_code && self.number == self.dialled
    }

    /// What a dip in the table finds.
    #[inline]
    pub(super) fn row_marks(&self) -> Portability<'a> {
        marks_of(self.record(), &self.number)
    }

    /// Where the number is served: what a remote source has found, or else our row.
    #[inline]
    pub(super) fn known_marks(&self) -> Portability<'a> {
        match self.answer {
            Some(answer) if answer.knowledge == Knowledge::Dipped => answer.marks(),
            _ => self.row_marks(),
        }
    }

    #[inline]
    pub(super) fn is_unmarked(&self) -> bool {
        self.record().is_some_and(Record::is_unmarked)
    }

    /// The one answer to whose number it is, from what is known of it so far.
    #[inline]
    pub(super) fn is_hosted_by(&self, network: &Network, call: &Call) -> bool {
        network.hosts(&self.number, self.stated_hosted(call), &self.known_marks(), self.is_in_our_ranges)
    }

    /// Whether its RN or `cic` is from our dip, and did not come with the call.
    pub(super) fn has_row_code(&self, dip: Option<Dip>) -> bool {
        self.marks.has_code() && dip.is_some_and(Dip::is_made)
    }

    /// Every remote source has failed, and our own row has given the RN or `cic`.
    pub fn has_fallen_back(&self) -> bool {
        self.failed_dip.is_some() && self.marks.has_code()
    }

    /// The row's `hosted`, unless a release has shown that we do not serve the number.
    #[inline]
    pub(super) fn stated_hosted(&self, call: &Call) -> Option<bool> {
        if call.purpose.effects().was_released { Some(false) } else { self.record()?.hosted }
    }

    #[inline]
    pub fn carrier(&self) -> &'a [u8] {
        self.text(|answer| &answer.carrier, |record| record.carrier)
    }

    #[inline]
    pub fn rate_code(&self) -> &'a [u8] {
        self.text(|answer| &answer.rate_code, |record| record.rate_code)
    }

    /// The `x_` columns, by the same rule as [`Self::carrier`].
    pub fn own_columns(&self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + use<'a> {
        let remote = Extras(self.answer.map_or(&[], |answer| &answer.extras));
        let row = self.record().filter(|_| self.answer.is_none_or(|answer| answer.rn.is_none()));
        let local = row.map(|row| row.extras).unwrap_or_default();
        remote.own().chain(local.own().filter(move |(name, _)| remote.get(name).is_empty()))
    }

    /// Empty if it has none of that name.
    pub fn own_column(&self, name: &str) -> &'a [u8] {
        self.own_columns().find(|(own, _)| *own == name.as_bytes()).map_or(&[], |(_, value)| value)
    }

    /// How long a client may cache the answer, which is never past a scheduled change. `now` may be nearly a second old.
    #[inline]
    pub fn seconds_to_keep(&self, most: u32, now: Timestamp) -> u32 {
        let until =
            self.answer.map_or(self.validity.until, |answer| answer.holds_until.min(self.validity.until));
        until.saturating_sub(now).saturating_sub(1).clamp(0, most.into()) as u32
    }

    /// Once a source has found the number ported, our row may be about the network that it left.
    #[inline]
    fn text(&self, remote: fn(&RemoteAnswer) -> &str, local: fn(&Record<'a>) -> &'a [u8]) -> &'a [u8] {
        match self.answer.filter(|answer| answer.rn.is_some() || !remote(answer).is_empty()) {
            Some(answer) => remote(answer).as_bytes(),
            None => self.row.as_ref().map_or(&[], |row| local(&row.record)),
        }
    }
}

#[inline]
pub(super) fn marks_of<'a>(record: Option<&Record>, number: &Number) -> Portability<'a> {
    let mut marks = Portability::default();
    read_marks(record, number, &mut marks);
    marks
}

/// Fills `marks` in place, since they are too large to move cheaply.
#[inline(always)]
pub(super) fn read_marks(record: Option<&Record>, number: &Number, marks: &mut Portability) {
    (marks.npdi, marks.rn, marks.rn_context, marks.cic, marks.cic_context) = (true, None, &[], None, &[]);
    let Some(record) = record else { return };
    marks.rn = record.rn_for(number);
    if !record.cic.is_empty() {
        marks.cic = Code::parse(record.cic.iter().copied()).ok();
    }
}
