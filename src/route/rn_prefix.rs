//! The shapes by which an RN is recognised in a legacy network's user part, where nothing else marks it.

use crate::number::{Code, Number, RnPattern};
use crate::sip::{Dialled, Subscriber, unescaped};

/// A short code that merely starts like a porting prefix leaves too little to be a number.
pub(super) const SHORTEST_NUMBER: usize = 5;

/// One entry of a peer's `rn_prefixes`.
#[derive(Clone, Debug)]
pub struct RnPrefix {
    shape: RnPattern,
    /// For an RN that stands in place of the number: the number, whose `x`s take the RN's last digits.
    number: Option<RnPattern>,
}

impl RnPrefix {
    pub fn parse(text: &str) -> Result<Self, String> {
        let pattern = |text: &str| RnPattern::parse(text.trim().as_bytes()).ok();
        let Some((shape, number)) = text.split_once('=') else {
            let usage = "write the prefix's fixed digits and an x for each other one, as in 5xxxxx";
            return Ok(Self { shape: pattern(text).ok_or(usage)?, number: None });
        };
        let wildcards = |pattern: &RnPattern| pattern.as_bytes().iter().filter(|&&byte| byte == b'x').count();
        let is_sound = |(shape, number): &(RnPattern, RnPattern)| {
            number.as_bytes().starts_with(b"+") && (1..=wildcards(shape)).contains(&wildcards(number))
        };
        let (shape, number) = pattern(shape).zip(pattern(number)).filter(is_sound).ok_or(
            "write the whole RN, and then the number with an x for each digit that it takes from the RN's end, \
             as in +44799xxxxxxxxxx=+447xxxxxxxxx",
        )?;
        Ok(Self { shape, number: Some(number) })
    }

    /// Whether `text` is, exactly, an RN of this shape that holds no number.
    pub(super) fn is_shape_of(&self, text: &[u8]) -> bool {
        self.number.is_none() && Code::parse(unescaped(text)).is_ok_and(|rn| self.fits(&rn))
    }

    /// The RN and the number in a user part of this shape. `as_number` is the user part by the peer's dial plan.
    pub(super) fn split(&self, dialled: &Dialled, as_number: Option<Number>) -> Option<(Code, Dialled)> {
        let code = |digits: &[u8]| {
            Code::parse(dialled.has_plus.then_some(b'+').into_iter().chain(digits.iter().copied()))
        };
        let Some(number) = &self.number else {
            let length = self.shape.as_bytes().len().checked_sub(dialled.has_plus.into())?;
            let (rn, rest) =
                dialled.digits.split_at_checked(length).filter(|(_, rest)| rest.len() >= SHORTEST_NUMBER)?;
            let rest = Dialled { has_plus: false, digits: rest.try_into().ok()? };
            return Some((code(rn).ok().filter(|rn| self.fits(rn))?, rest));
        };
        let spellings = [code(&dialled.digits).ok(), as_number.as_ref().map(Code::global)];
        let rn = spellings.into_iter().flatten().find(|rn| self.fits(rn))?;
        let taken = number.as_bytes().iter().filter(|&&byte| byte == b'x').count();
        let ending = Number::from_digits(&rn.digits()[rn.digits().len() - taken..])?;
        Some((rn, Subscriber::new(Code::expand(number.as_bytes(), &ending)?.as_bytes()).dialled()?))
    }

    fn fits(&self, rn: &Code) -> bool {
        let (got, wanted) = (rn.as_bytes(), self.shape.as_bytes());
        got.len() == wanted.len()
            && got.iter().zip(wanted).all(|(got, wanted)| *wanted == b'x' || got.eq_ignore_ascii_case(wanted))
    }
}
