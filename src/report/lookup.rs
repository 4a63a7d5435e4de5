//! The row that answers for a number, as a JSON object.

use serde_json::{Value, json};

use super::Columns;
use crate::import::{parse_number, parse_time};
use crate::number::{DialPlan, Number};
use crate::route::CorrectedTable;
use crate::snapshot::{ListName, Query, Timestamp};

/// What the numbers of one lookup share.
#[derive(Clone, Copy, Debug)]
pub struct Lookup<'a> {
    /// The table with its corrections, or one list alone.
    pub rows: CorrectedTable<'a>,
    /// The name of the corrections.
    pub override_list: Option<&'a ListName>,
    pub plan: Option<&'static DialPlan>,
    pub tenant: &'a str,
    pub caller: Option<Number>,
}

impl Lookup<'_> {
    /// The error is an object too, and says why the text is not a number.
    pub fn answer(&self, text: &str, now: Timestamp) -> Result<Value, Value> {
        let number = parse_number(text.as_bytes(), self.plan)
            .map_err(|reason| json!({"number": text, "found": false, "error": format!("it {reason}")}))?;
        let query = Query { number, now, tenant: self.tenant.as_bytes(), caller: self.caller };
        let (found, is_overridden) = self.rows.lookup(&query);
        let hit = found.best;
        let mut object = json!({"number": number.to_string(), "found": hit.is_some()});
        let row = hit.map(|hit| Columns::for_number(hit.pattern, &hit.record, Some(number)).to_json());
        for (name, value) in row.into_iter().flatten().skip(1) {
            object[name] = value;
        }
        self.override_list.filter(|_| is_overridden).inspect(|list| object["override"] = json!(list));
        Ok(object)
    }
}

/// A time to answer as at, which cannot be a past one.
pub fn parse_at(text: &str) -> Result<Timestamp, String> {
    // A time that was "now" when it was typed should still work.
    const GRACE_SECONDS: Timestamp = 300;
    match parse_time(text, None).map_err(|reason| format!("it {reason}"))? {
        past if past < jiff::Timestamp::now().as_second() - GRACE_SECONDS => {
            Err("it is past, and replaced rows are not kept; see `portway dump GENERATION`".to_owned())
        }
        time => Ok(time),
    }
}
