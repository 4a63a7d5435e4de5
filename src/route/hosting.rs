//! Step 6 of the decision: whether this network serves the number, and the porting window.

use super::{Call, Callee, Dip, Knowledge, Network, Refusal};
use crate::number::Code;
use crate::sip::Portability;

/// Sets `is_hosted`. A call that came with our RN for a number that has left is sent on, or refused.
#[inline]
pub(super) fn settle_hosting(
    callee: &mut Callee,
    dip: &mut Dip,
    network: &Network,
    call: &Call,
) -> Result<(), Refusal> {
    let is_ours = |rn: &Code| network.own_rns.matches(rn.as_bytes());
    let stated = callee.stated_hosted(call);
    let has_our_rn = *dip == Dip::TrustedRn && callee.marks.rn.as_ref().is_some_and(is_ours);
    callee.is_hosted = match (*dip, callee.answer) {
        // Against another network's code only `hosted` counts, since our table may be the stale one.
        (Dip::TrustedCic | Dip::TrustedRn, _) if !has_our_rn => stated == Some(true),
        (Dip::Ported | Dip::NotPorted, None) => {
            network.hosts(&callee.number, stated, callee.marks.rn.as_ref())
        }
        // A source that does not know the number leaves this to our row.
        (_, Some(answer)) if answer.knowledge == Knowledge::Dipped => {
            network.hosts(&callee.number, stated, answer.rn.as_ref())
        }
        _ => network.hosts(&callee.number, stated, callee.row_rn().as_ref()),
    };
    if has_our_rn && !callee.is_hosted {
        let left_lately = callee
            .record()
            .is_some_and(|record| record.ported_at().saturating_add(network.porting_window) > call.now);
        let rn = callee.row_rn().filter(|rn| left_lately && !is_ours(rn)).ok_or(Refusal::NotHosted)?;
        (callee.marks, *dip) =
            (Portability { npdi: true, rn: Some(rn), ..Portability::default() }, Dip::PortedOn);
    }
    Ok(())
}
