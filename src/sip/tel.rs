//! The telephone number in a URI's user part, with its parameters (RFC 3966, RFC 4694).

use arrayvec::ArrayVec;

use super::scan::{self, Param, Params};
use super::vector::{position, split_before};
use crate::number::{Code, is_separator};

pub const PORTABILITY_PARAMS: [&str; 5] = ["npdi", "rn", "rn-context", "cic", "cic-context"];

/// Room for an exit or porting prefix in front of a whole number.
const MAX_DIALLED: usize = 48;

/// The digits of a user part, unescaped and without separators.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Dialled {
    pub has_plus: bool,
    /// Hex digits pass, because a porting prefix may hold them; a number never does.
    pub digits: ArrayVec<u8, MAX_DIALLED>,
}

/// What an earlier network says that it found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Portability<'a> {
    pub npdi: bool,
    pub rn: Option<Code>,
    pub rn_context: &'a [u8],
    pub cic: Option<Code>,
    pub cic_context: &'a [u8],
}

impl Portability<'_> {
    /// Whether an RN or a `cic` names a network.
    #[inline]
    pub fn has_code(&self) -> bool {
        self.rn.is_some() || self.cic.is_some()
    }
}

/// A user part split at its first semicolon.
#[derive(Clone, Copy, Debug)]
pub struct Subscriber<'a> {
    pub number: &'a [u8],
    pub params: Params<'a>,
}

impl<'a> Subscriber<'a> {
    #[inline(always)]
    pub fn new(user: &'a [u8]) -> Self {
        let (number, params) = split_before(user, |block| block.is(b';'));
        Self { number, params: Params(params) }
    }

    pub fn dialled(&self) -> Option<Dialled> {
        dialled(self.number)
    }

    /// The digits of a `phone-context` that is a global prefix rather than a domain.
    pub fn phone_context(&self) -> Option<Dialled> {
        dialled(self.params.named("phone-context")?.value?).filter(|context| context.has_plus)
    }

    /// Reads `npdi`, `rn` and `cic`. A value that is invalid or repeated is discarded together
    /// with `npdi`, so that the number is dipped afresh (RFC 4694 section 5).
    pub fn read_portability(&self, found: &mut Portability<'a>) {
        let (mut bad_rn, mut bad_cic) = (false, false);
        for param in self.params {
            let value = param.value.unwrap_or_default();
            if param.is("npdi") {
                found.npdi = param.value.is_none_or(|value| value.eq_ignore_ascii_case(b"yes"));
            } else if param.is("rn") {
                bad_rn |= !read_once(&mut found.rn, value);
            } else if param.is("cic") {
                bad_cic |= !read_once(&mut found.cic, value);
            } else if param.is("rn-context") {
                found.rn_context = value;
            } else if param.is("cic-context") {
                found.cic_context = value;
            }
        }
        found.rn.take_if(|_| bad_rn);
        found.cic.take_if(|_| bad_cic);
        found.npdi &= !bad_rn && !bad_cic;
    }

    /// The parameters that are not about portability, which pass on unchanged.
    pub fn other_params(&self) -> impl Iterator<Item = Param<'a>> + Clone + use<'a> {
        self.params.filter(|param| !param.name.is_empty() && !param.is_any_of(&PORTABILITY_PARAMS))
    }

    /// Equality as RFC 3966 section 4 has it: case, separators and parameter order do not count.
    pub fn same_as(&self, other: &Subscriber) -> bool {
        let within = |some: Params, all: Params| {
            some.into_iter().all(|one| all.into_iter().any(|other| one.text.eq_ignore_ascii_case(other.text)))
        };
        let same_number =
            || self.number == other.number || self.dialled().is_some_and(|d| Some(d) == other.dialled());
        // Equal lengths are needed anyway, and the bound keeps the pairwise check small.
        self.params.0.len() == other.params.0.len()
            && same_number()
            && (self.params.0 == other.params.0
                || self.params.0.len() <= 512
                    && within(self.params, other.params)
                    && within(other.params, self.params))
    }
}

#[inline(always)]
pub fn leading_digits(text: &[u8]) -> &[u8] {
    split_before(text, |block| !block.is_within(b'0', b'9')).0
}

fn read_once(slot: &mut Option<Code>, value: &[u8]) -> bool {
    Code::parse(scan::unescaped(value)).is_ok_and(|code| slot.replace(code).is_none())
}

#[inline]
fn dialled(text: &[u8]) -> Option<Dialled> {
    let (has_plus, plain) = text.strip_prefix(b"+").map_or((false, text), |rest| (true, rest));
    if !plain.is_empty() && position(plain, |block| !block.is_within(b'0', b'9')) == plain.len() {
        return Some(Dialled { has_plus, digits: ArrayVec::try_from(plain).ok()? });
    }
    let mut dialled = Dialled { has_plus: false, digits: ArrayVec::new() };
    for byte in scan::unescaped(text) {
        if byte.is_ascii_hexdigit() {
            dialled.digits.try_push(byte).ok()?;
        } else if byte == b'+' && !dialled.has_plus && dialled.digits.is_empty() {
            dialled.has_plus = true;
        } else if !is_separator(byte) {
            return None;
        }
    }
    (!dialled.digits.is_empty()).then_some(dialled)
}
