//! A scheduled change, as the command line and HTTP both tell it.

use serde_json::{Map, Value};

use super::Columns;
use super::columns::time_text;
use crate::store::ScheduledChange;

/// Its row's columns, after `at` and `change`; and a line of text.
pub fn describe_scheduled(scheduled: &ScheduledChange) -> (Value, String) {
    let ScheduledChange { time, pattern, record, is_expiry } = scheduled;
    let change = if *is_expiry {
        "expire"
    } else if record.deleted {
        "delete"
    } else {
        "set"
    };
    let (at, row) = (time_text(*time), Columns::of(*pattern, record));
    let mut json =
        Map::from_iter([("at".to_owned(), at.as_str().into()), ("change".to_owned(), change.into())]);
    json.extend(row.to_json());
    (json.into(), format!("{at}  {change:<6}  {row}"))
}
