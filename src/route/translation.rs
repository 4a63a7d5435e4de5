//! Step 4 of the decision: the number's row, which is read whether or not the call is dipped, and its `target`.

use super::{Call, Callee, Numbering, Refusal};
use crate::number::Number;
use crate::sip::Portability;
use crate::snapshot::{Hit, PatternKind};

#[inline]
pub(super) fn bar_and_translate<'a>(
    callee: &mut Callee<'a>,
    numbering: &'a Numbering,
    call: &Call,
) -> Result<(), Refusal> {
    let is_barred;
    let query = call.query_for_callee(callee.number, &numbering.table);
    (is_barred, callee.validity) = numbering.table.lookup_into(&query, &mut callee.row);
    callee.is_listed = callee.row.as_ref().is_some_and(|row| row.pattern.kind() != PatternKind::Prefix);
    if is_barred {
        return Err(Refusal::Barred);
    }
    match callee.record().and_then(|record| record.target_for(&callee.number)) {
        Some(target) => look_up_target(callee, target, numbering, call),
        // A block of numbers that merely starts with a short code's digits says nothing of who serves that.
        None if callee.was_short_code => {
            callee.row.take_if(|row| row.pattern.length() < callee.number.length());
        }
        None => {}
    }
    Ok(())
}

/// Replaces the number by `target`, and looks that up once more.
pub(super) fn look_up_target<'a>(
    callee: &mut Callee<'a>,
    target: Number,
    numbering: &'a Numbering,
    call: &Call,
) {
    // With no row of its own, the target keeps whatever routing the translating row came with.
    let has_routing = |Hit { record, .. }: &Hit| {
        [record.rn, record.cic, record.carrier].iter().any(|field| !field.is_empty())
            || record.hosted.is_some()
    };
    let found = numbering.table.lookup(&call.query_for_callee(target, &numbering.table));
    callee.row = found.best.or(callee.row.filter(has_routing));
    callee.validity = callee.validity.and(found.validity);
    callee.number = target;
    // `npdi` and `rn` were about the dialled number. A `cic` names the carrier that was chosen, so it stays.
    callee.marks = Portability {
        cic: callee.marks.cic.take(),
        cic_context: callee.marks.cic_context,
        ..Portability::default()
    };
}
