//! What can be said of a row that was read all the same. Each kind is told once for a file, with its lines.

use crate::number::DialPlan;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Remark {
    /// It has no `+`, and there is no country.
    Unsigned,
    /// A prefix with neither `+` nor a trunk prefix, in a country that only the configuration names.
    AssumedCountry,
    /// It starts with the country's own code, and is read as international.
    OwnCodeAsInternational,
    OwnCodeAsNational,
    /// It has no `+`, and is read as another country's.
    Foreign,
    TrunkPrefix,
    TrunkPrefixKept,
    ImpossibleLength,
    /// With or without a `+`, whichever it lacks, a route would match its RN.
    RnInOtherForm,
    DateOrderFromFile,
    ShortRow,
    StartsAsComment,
    UnknownPeer,
    ViaInTable,
}

impl Remark {
    const ALL: [Self; 14] = [
        Self::Unsigned,
        Self::AssumedCountry,
        Self::OwnCodeAsInternational,
        Self::OwnCodeAsNational,
        Self::Foreign,
        Self::TrunkPrefix,
        Self::TrunkPrefixKept,
        Self::ImpossibleLength,
        Self::RnInOtherForm,
        Self::DateOrderFromFile,
        Self::ShortRow,
        Self::StartsAsComment,
        Self::UnknownPeer,
        Self::ViaInTable,
    ];

    /// The note, and the flags that would settle the doubt. `column` is the number's, from 1.
    pub fn explain(self, plan: Option<&DialPlan>, column: usize) -> (String, Vec<String>) {
        let (country, code) = plan.map_or(("", ""), |plan| (plan.country, plan.code));
        let [international, national] = ["", code].map(|code| format!("--map 'number=+{code}{{{column}}}'"));
        let flag = |flag: &str| vec![flag.to_owned()];
        match self {
            Self::Unsigned => (
                "numbers with no + are read as international; if they are national, give --country"
                    .to_owned(),
                flag("--country CC"),
            ),
            Self::AssumedCountry => (
                format!(
                    "prefixes with no + are read as national ones of {country}, the configuration's country"
                ),
                vec![format!("--country {country}"), international],
            ),
            Self::OwnCodeAsInternational => (
                format!(
                    "numbers or prefixes that start with {code} are read as international; if they are national, give {national}"
                ),
                vec![international, national],
            ),
            Self::OwnCodeAsNational => (
                format!(
                    "numbers or prefixes that start with {code} are read as national; if they are international, give {international}"
                ),
                vec![national, international],
            ),
            Self::Foreign => (
                format!("numbers with no + are read as international, and not as numbers of {country}"),
                vec![international],
            ),
            Self::TrunkPrefix => ("a trunk prefix after the country code is left out".to_owned(), Vec::new()),
            Self::TrunkPrefixKept => (
                "warning: prefixes have a trunk prefix after their country code, so no number matches them"
                    .to_owned(),
                Vec::new(),
            ),
            Self::ImpossibleLength => (
                "warning: numbers have a length that is impossible in their country's plan".to_owned(),
                Vec::new(),
            ),
            Self::RnInOtherForm => (
                "warning: RNs match no route as they are written, and would with a + added or taken away"
                    .to_owned(),
                flag("--map 'rn=+{COLUMN}'"),
            ),
            Self::DateOrderFromFile => (
                "dates that can be read two ways are read in the order that the file's other dates show"
                    .to_owned(),
                flag("--date-order dmy|mdy"),
            ),
            Self::ShortRow => (
                "rows have fewer fields than the file has columns; the rest are read as empty".to_owned(),
                Vec::new(),
            ),
            Self::StartsAsComment => ("lines that start with # are read as rows".to_owned(), Vec::new()),
            Self::UnknownPeer => ("warning: `via` names peers that the configuration lacks, or that have no `to`; calls skip them".to_owned(), Vec::new()),
            Self::ViaInTable => ("warning: `via` routes calls only from a list, and these rows go into the table".to_owned(), flag("--list NAME")),
        }
    }
}

/// Those about one row.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Remarks(u16);

impl Remarks {
    pub fn add(&mut self, remark: Remark) {
        self.0 |= 1 << remark as u16;
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn iter(self) -> impl Iterator<Item = Remark> {
        Remark::ALL.into_iter().filter(move |&remark| self.0 >> remark as u16 & 1 == 1)
    }
}
