//! The settings of a dialect: how a peer spells numbers, routing numbers and the marks of a dip.

use std::sync::LazyLock;

use super::{HeaderPattern, HeaderTemplate, UserTemplate};
use crate::number::DialPlan;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Deserialize)]
pub enum NumberForm {
    #[serde(rename = "+cc")]
    Global,
    #[serde(rename = "cc")]
    International,
    #[serde(rename = "national")]
    National,
}

impl NumberForm {
    /// What goes in front, and the digits that follow it.
    #[inline(always)]
    pub fn spell(
        self,
        international: &[u8],
        plan: impl FnOnce() -> Option<&'static DialPlan>,
    ) -> (&'static str, &[u8]) {
        match self {
            Self::Global => ("+", international),
            Self::International => ("", international),
            Self::National => plan().map_or(("", international), |plan| plan.to_national(international)),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum UriScheme {
    Sip,
    Tel,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Dialect {
    /// For a call that has an RN.
    pub ported: UserTemplate,
    /// For every other number.
    pub not_ported: UserTemplate,
    /// Answer 404 to a number that is not ported, rather than redirect it.
    pub refuses_not_ported: bool,
    /// `None` writes `+` unless the number came as bare digits.
    pub number_form: Option<NumberForm>,
    pub rn_form: NumberForm,
    /// `None` follows the request where there are no routes, and is `sip` otherwise.
    pub scheme: Option<UriScheme>,
    /// Pass on the Request-URI's other parameters.
    pub keep_params: bool,
    pub headers: Vec<HeaderTemplate>,
    pub removed_headers: Vec<HeaderPattern>,
}

static STANDARD: LazyLock<Dialect> = LazyLock::new(|| {
    let template =
        |text| UserTemplate::parse(text).expect("the standard templates are constants that every test uses");
    Dialect {
        ported: template("{number};cic={cic};cic-context={cic_context};npdi;rn={rn};rn-context={rn_context}"),
        not_ported: template("{number};cic={cic};cic-context={cic_context};npdi"),
        refuses_not_ported: false,
        number_form: None,
        rn_form: NumberForm::Global,
        scheme: None,
        keep_params: true,
        headers: Vec::new(),
        removed_headers: Vec::new(),
    }
});

impl Dialect {
    /// RFC 4694 as written.
    pub fn standard() -> &'static Self {
        &STANDARD
    }
}
