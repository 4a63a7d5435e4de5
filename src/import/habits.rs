//! How one file writes what can be read two ways: whether its numbers with no `+` are national, and whether its days
//! come before its months. A value that is plain is evidence for those that are not, wherever in the file it stands.

use super::dates::{AMBIGUOUS, DateOrder, parse_local_time};
use super::format::Format;
use super::numbers::{Dialling, Extent};
use super::remarks::{Remark, Remarks};
use crate::number::{DialPlan, Number};
use crate::snapshot::Timestamp;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    National,
    International,
}

/// What the lines further on may settle.
#[derive(Clone, Copy, Debug)]
pub enum Doubt {
    /// With the form that it has unless the file shows otherwise.
    Form(Extent, Form),
    DateOrder,
}

/// Of a file's numbers, or of its prefixes.
#[derive(Clone, Copy, Debug, Default)]
struct Evidence {
    /// By [`Form`]: how many the plan allows in that form alone.
    plain: [u64; 2],
    doubtful: u64,
    /// By the usual form of a doubtful one.
    settled: [Option<Form>; 2],
}

#[derive(Debug)]
pub struct Habits<'a> {
    pub format: &'a Format,
    /// About the row that is being read.
    pub remarks: Remarks,
    /// That row must be read again once this is settled.
    pub doubt: Option<Doubt>,
    /// By [`Extent`].
    evidence: [Evidence; 2],
    shown_order: Option<DateOrder>,
    has_sought_order: bool,
}

impl<'a> Habits<'a> {
    pub fn new(format: &'a Format) -> Self {
        let (remarks, evidence) = Default::default();
        Self { format, remarks, doubt: None, evidence, shown_order: None, has_sought_order: false }
    }

    /// Whether no further line can change what [`Self::settle`] decides.
    pub fn knows(&self, doubt: Doubt) -> bool {
        match doubt {
            Doubt::Form(extent, usual) => self.evidence[extent as usize].plain[usual as usize] > 0,
            Doubt::DateOrder => self.shown_order.is_some(),
        }
    }

    pub fn settle(&mut self, doubt: Doubt) {
        let Doubt::Form(extent, usual) = doubt else {
            self.has_sought_order = true;
            return;
        };
        let other = if usual == Form::National { Form::International } else { Form::National };
        let Evidence { plain, doubtful, settled } = &mut self.evidence[extent as usize];
        // One slip of the pen must not turn a whole file round.
        let is_other = plain[usual as usize] == 0 && plain[other as usize] > *doubtful;
        settled[usual as usize] = Some(if is_other { other } else { usual });
    }

    pub fn time(&mut self, text: &str) -> Result<Timestamp, String> {
        let Format { date_order, time_zone, .. } = self.format;
        parse_local_time(text, time_zone.as_ref(), &mut |evident| match (
            *date_order,
            evident,
            self.shown_order,
        ) {
            (Some(given), ..) => Ok(given),
            (_, Some(evident), Some(shown)) if evident != shown => {
                Err("has its day and month in another order than the file's other dates".to_owned())
            }
            (_, Some(evident), _) => Ok(*self.shown_order.insert(evident)),
            (_, None, Some(shown)) => {
                self.remarks.add(Remark::DateOrderFromFile);
                Ok(shown)
            }
            (_, None, None) => {
                self.doubt = self.doubt.or((!self.has_sought_order).then_some(Doubt::DateOrder));
                Err(AMBIGUOUS.to_owned())
            }
        })
    }

    /// A reading that the plan rules out loses to one that it allows. Between two that it allows, the file decides.
    fn choose(&mut self, plan: &DialPlan, digits: &[u8], extent: Extent) -> Option<Number> {
        let (usual, has_own_code) =
            (Some(plan).unsigned(digits, extent), digits.starts_with(plan.code.as_bytes()));
        let national = plan.as_national(digits, extent.plan_allows());
        // Nearly any digits open some country's numbers, so for a prefix that shows nothing.
        let international = Number::from_digits(digits)
            .filter(|number| (has_own_code || extent == Extent::Whole) && extent.plan_allows()(number));
        let evidence = &mut self.evidence[extent as usize];
        let is_doubtful = national.is_some() && international.is_some();
        let form = match (national, international) {
            (None, None) => None,
            (Some(_), None) => Some(Form::National),
            (None, Some(_)) => Some(Form::International),
            (Some(_), Some(_)) => {
                let usual = if usual == international { Form::International } else { Form::National };
                let settled = evidence.settled[usual as usize];
                self.doubt = self.doubt.or(settled.is_none().then_some(Doubt::Form(extent, usual)));
                settled.or(Some(usual))
            }
        };
        form.inspect(|&form| {
            *if is_doubtful { &mut evidence.doubtful } else { &mut evidence.plain[form as usize] } += 1
        });
        let number =
            form.map_or(usual, |form| if form == Form::National { national } else { international })?;

        let is_international = number.digits() == digits;
        let is_open = is_doubtful || extent == Extent::Prefix;
        match (has_own_code, is_international) {
            (true, true) if is_open => self.remarks.add(Remark::OwnCodeAsInternational),
            (true, false) if is_open => self.remarks.add(Remark::OwnCodeAsNational),
            (false, true) => self.remarks.add(Remark::Foreign),
            (false, false) if extent == Extent::Prefix && self.format.is_country_assumed => {
                self.remarks.add(Remark::AssumedCountry)
            }
            _ => {}
        }
        Some(number)
    }
}

impl Dialling for Habits<'_> {
    fn unsigned(&mut self, digits: &[u8], extent: Extent) -> Option<Number> {
        let mut plan = self.format.country;
        match plan {
            _ if digits.starts_with(b"0") => plan.unsigned(digits, extent),
            _ if self.format.is_international => Number::from_digits(digits),
            Some(country) if country.after_exit_prefix(digits).is_none() => {
                self.choose(country, digits, extent)
            }
            Some(_) => plan.unsigned(digits, extent),
            None => {
                self.remarks.add(Remark::Unsigned);
                Number::from_digits(digits)
            }
        }
    }

    fn note_trunk_prefix(&mut self, is_dropped: bool) {
        self.remarks.add(if is_dropped { Remark::TrunkPrefix } else { Remark::TrunkPrefixKept });
    }
}
