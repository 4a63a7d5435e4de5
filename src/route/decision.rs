//! What was decided about a call, with enough of the reasoning to count it and explain it.

use super::Route;
use crate::number::{Code, Number};
use crate::sip::Portability;
use crate::snapshot::Hit;

/// Why a call goes nowhere.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    NotANumber,
    NoTable,
    Barred,
    /// It came with our RN, for a number that we do not serve.
    NotHosted,
    NoRoute,
}

/// What the dip found, or why there was none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dip {
    Ported,
    NotPorted,
    /// It came with our RN, but the number left within the porting window.
    PortedOn,
    /// No row, and outside `covers`.
    NotCovered,
    /// The row's `rn` is `!`.
    Unmarked,
    TrustedNpdi,
    TrustedRn,
    TrustedCic,
    Emergency,
}

/// What the route is chosen on.
#[derive(Clone, Copy, Debug)]
pub enum RouteBy<'a> {
    Emergency,
    /// For what is not a number.
    Default,
    Own,
    Cic(&'a Code),
    Rn(&'a Code),
    Number {
        number: &'a Number,
        carrier: &'a [u8],
    },
}

/// The called party as the next hop is to be told.
#[derive(Clone, Debug)]
pub struct Callee<'a> {
    /// As received, in international form.
    pub dialled: Number,
    /// After translation.
    pub number: Number,
    /// It came as bare digits and no dial plan read it, so by default it goes out that way.
    pub is_bare: bool,
    pub marks: Portability<'a>,
    pub row: Option<Hit<'a>>,
    pub is_hosted: bool,
}

#[derive(Clone, Debug)]
pub struct Decision<'a> {
    /// `None` for an emergency, and for what is not a number: their URIs are not rewritten.
    pub callee: Option<Callee<'a>>,
    /// Whether a URI that is not rewritten keeps its `npdi`, `rn` and `cic`.
    pub is_trusted: bool,
    /// `None` if the call was refused before it came to that.
    pub dip: Option<Dip>,
    /// `Ok(None)` when there are no routes at all, and the Request-URI's host stays.
    pub route: Result<Option<&'a Route>, Refusal>,
}
