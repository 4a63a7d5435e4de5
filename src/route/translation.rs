//! Step 4 of the decision: the number's row, which is read whether or not the call is dipped, and its `target`.

use super::{Call, Callee, CorrectedTable, Refusal};
use crate::number::Number;
use crate::sip::Portability;
use crate::snapshot::Hit;

#[inline]
pub(super) fn bar_and_translate<'a>(
    callee: &mut Callee<'a>,
    rows: CorrectedTable<'a>,
    call: &Call,
) -> Result<(), Refusal> {
    let query = call.query_for_callee(callee.number, rows.has_caller_rows());
    let (is_barred, validity) = match rows.overrides {
        None => rows.table.lookup_into(&query, &mut callee.row),
        Some(_) => {
            let (found, is_overridden) = rows.lookup(&query);
            (callee.row, callee.is_overridden) = (found.best, is_overridden);
            (found.barred, found.validity)
        }
    };
    callee.validity = callee.validity.and(validity);
    callee.is_listed = callee.row.as_ref().is_some_and(|row| row.lists_the_number());
    if is_barred {
        return Err(Refusal::Barred);
    }
    match callee.record().and_then(|record| record.target_for(&callee.number)) {
        Some(target) => look_up_target(callee, target, rows, call),
        // A block of numbers that merely starts with a short code's digits says nothing of who serves that.
        None if callee.was_short_code => {
            callee.row.take_if(|row| row.pattern.length() < callee.number.length());
            callee.is_overridden &= callee.row.is_some();
        }
        None => {}
    }
    Ok(())
}

/// Replaces the number by `target`, and looks that up once more.
pub(super) fn look_up_target<'a>(
    callee: &mut Callee<'a>,
    target: Number,
    rows: CorrectedTable<'a>,
    call: &Call,
) {
    // With no row of its own, the target keeps whatever routing the translating row came with.
    let has_routing = |Hit { record, .. }: &Hit| record.names_a_network() || !record.carrier.is_empty();
    let (found, is_overridden) = rows.lookup(&call.query_for_callee(target, rows.has_caller_rows()));
    callee.row = found.best.or(callee.row.filter(has_routing));
    callee.is_overridden =
        is_overridden || callee.is_overridden && found.best.is_none() && callee.row.is_some();
    callee.validity = callee.validity.and(found.validity);
    callee.number = target;
    // `npdi` and `rn` were about the dialled number. A `cic` names the carrier that was chosen, so it stays.
    callee.marks = Portability {
        cic: callee.marks.cic.take(),
        cic_context: callee.marks.cic_context,
        ..Portability::default()
    };
}
