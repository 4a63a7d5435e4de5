//! A row as the columns of a table file.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;

use serde_json::{Map, Value};

use crate::import::defuse_formula;
use crate::number::Number;
use crate::snapshot::{ALWAYS, FOREVER, Pattern, PatternKind, Record, Timestamp, VIA, is_own_column};
use crate::store::Action;

pub const COLUMNS: [&str; 13] = [
    "number",
    "last",
    "rn",
    "carrier",
    "cic",
    "rate_code",
    "target",
    "hosted",
    "valid_from",
    "valid_until",
    "tenant",
    "caller",
    "action",
];

/// The names of the columns that a file has after [`COLUMNS`]: `via` and `x_` columns.
pub type ExtraColumns = BTreeSet<String>;

/// A row's values, in the order of [`COLUMNS`], and then its extra columns by name.
#[derive(Default)]
pub struct Columns([String; COLUMNS.len()], BTreeMap<String, String>);

impl Columns {
    /// As a table file holds it.
    pub fn of(pattern: Pattern, record: &Record) -> Self {
        Self::for_number(pattern, record, pattern.first().filter(|_| pattern.kind() == PatternKind::Number))
    }

    /// With the RN and the target that the row gives `number`, in place of their patterns.
    pub fn for_number(pattern: Pattern, record: &Record, number: Option<Number>) -> Self {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let global = |digits: &[u8]| {
            format!(
                "{}{}",
                if digits.first().is_some_and(u8::is_ascii_digit) { "+" } else { "" },
                text(digits)
            )
        };
        Self(
            [
                pattern.number_column(),
                pattern.last().map(|last| last.to_string()).unwrap_or_default(),
                number
                    .and_then(|number| record.rn_for(&number))
                    .map_or_else(|| text(record.rn), |rn| rn.to_string()),
                text(record.carrier),
                text(record.cic),
                text(record.rate_code),
                number
                    .and_then(|number| record.target_for(&number))
                    .map_or_else(|| global(record.target), |target| target.to_string()),
                record.hosted.map_or("", |hosted| if hosted { "yes" } else { "no" }).to_owned(),
                time_text(record.valid_from),
                time_text(record.valid_until),
                text(record.tenant),
                global(record.caller),
                if record.deleted { "delete" } else { "" }.to_owned(),
            ],
            record.extras.map(|(name, value)| (text(name), text(value))).collect(),
        )
    }

    /// From names and values that somebody else gave. The table's reader judges the values.
    pub fn from_named<'a>(named: impl IntoIterator<Item = (&'a str, &'a str)>) -> Result<Self, String> {
        let mut row = Self::default();
        for (name, value) in named {
            let cell = match COLUMNS.iter().position(|known| *known == name) {
                Some(column) => &mut row.0[column],
                None if name == VIA || is_own_column(name.as_bytes()) => {
                    row.1.entry(name.to_owned()).or_default()
                }
                None => {
                    return Err(format!(
                        "{name:?} is no column; they are {}, {VIA} and x_NAME",
                        COLUMNS.join(", ")
                    ));
                }
            };
            // Otherwise a value could start a row of its own.
            if value.contains(char::is_control) {
                return Err(format!("its {name} holds a control character"));
            }
            value.clone_into(cell);
        }
        // The reader would pass over such a row as blank or a comment.
        match row.0[0].contains(|c: char| c.is_ascii_digit()) && !row.0[0].contains(['#', ',', '"']) {
            true => Ok(row),
            false => Err(format!("its number, {:?}, is not a number", row.0[0])),
        }
    }

    /// A line under [`header_with`] these columns, without its end.
    pub fn to_csv(&self, extra: &ExtraColumns) -> String {
        let mut line = String::with_capacity(64);
        let extra = extra.iter().map(|name| (true, self.1.get(name).map_or("", String::as_str)));
        let usual =
            self.usual().map(|(name, value)| (matches!(name, "carrier" | "rate_code" | "tenant"), value));
        for (is_text, value) in usual.chain(extra) {
            let value = if is_text { Cow::from(defuse_formula(value)) } else { value.into() };
            // Any of these could be taken for a delimiter in a file that is edited and read back.
            if value.contains([',', '"', ';', '|']) {
                line.push_str(&format!("\"{}\"", value.replace('"', "\"\"")));
            } else {
                line.push_str(&value);
            }
            line.push(',');
        }
        line.pop();
        line
    }

    /// A row that names only the key of `record`, and an action.
    pub fn action_on(pattern: Pattern, record: &Record, action: Action) -> Self {
        let key = Record { tenant: record.tenant, caller: record.caller, ..Record::default() };
        Self::of_action(pattern, &key, action)
    }

    pub fn of_action(pattern: Pattern, record: &Record, action: Action) -> Self {
        let mut row = Self::of(pattern, record);
        row.0[COLUMNS.len() - 1] = match action {
            Action::Set => "",
            Action::Delete => "delete",
            Action::Cancel => "cancel",
        }
        .to_owned();
        row
    }

    /// Each value with its column's name.
    fn usual(&self) -> impl Iterator<Item = (&str, &str)> {
        COLUMNS.into_iter().zip(self.0.iter().map(String::as_str))
    }

    /// The columns that are not empty.
    pub fn to_json(&self) -> Map<String, Value> {
        self.filled().map(|(name, value)| (name.to_owned(), value.into())).collect()
    }

    fn filled(&self) -> impl Iterator<Item = (&str, &str)> {
        self.usual()
            .chain(self.1.iter().map(|(name, value)| (&**name, &**value)))
            .filter(|(_, value)| !value.is_empty())
    }
}

/// A table file with these rows.
pub fn table_file(rows: &[Columns]) -> String {
    let extra = rows.iter().flat_map(|row| row.1.keys().cloned()).collect();
    [header_with(&extra)]
        .into_iter()
        .chain(rows.iter().map(|row| row.to_csv(&extra)))
        .map(|line| line + "\n")
        .collect()
}

pub fn header_with(extra: &ExtraColumns) -> String {
    COLUMNS.into_iter().chain(extra.iter().map(String::as_str)).collect::<Vec<_>>().join(",")
}

/// Those that any of the records has.
pub fn extra_columns<'a>(records: impl Iterator<Item = Record<'a>>) -> ExtraColumns {
    let mut names = BTreeSet::new();
    records.flat_map(|record| record.extras).for_each(|(name, _)| _ = names.insert(name));
    names.into_iter().map(|name| String::from_utf8_lossy(name).into_owned()).collect()
}

impl Display for Columns {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&self.0[0])?;
        self.filled().skip(1).try_for_each(|(name, value)| write!(formatter, " {name}={value}"))
    }
}

pub(super) fn time_text(time: Timestamp) -> String {
    match time {
        ALWAYS | FOREVER => String::new(),
        _ => jiff::Timestamp::from_second(time).map(|time| time.to_string()).unwrap_or_default(),
    }
}
