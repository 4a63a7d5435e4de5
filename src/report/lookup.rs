//! The row that answers for a number, as a JSON object.

use serde_json::{Value, json};

use super::Columns;
use crate::import::{parse_number, parse_time};
use crate::number::{DialPlan, Number};
use crate::snapshot::{Query, Table, Timestamp};

/// What the numbers of one lookup share.
#[derive(Clone, Copy, Debug)]
pub struct Lookup<'a> {
    pub table: &'a Table,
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
        let hit = self.table.lookup(&query).best;
        let mut object = json!({"number": number.to_string(), "found": hit.is_some()});
        let row = hit.map(|hit| Columns::for_number(hit.pattern, &hit.record, Some(number)).to_json());
        for (name, value) in row.into_iter().flatten().skip(1) {
            object[name] = value;
        }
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
