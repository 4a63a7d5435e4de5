//! Step 6 of the decision: whether this network serves the number, and what becomes of a call that was sent here
//! for a number that has left.

use super::callee::marks_of;
use super::dip::{Unasked, drop_own_cic, look_up};
use super::{Call, Callee, Dip, Network, Numbering, OnFailure, Policy, Refusal};

/// Sets `is_hosted`. The outer error is a remote dip that must be asked first.
#[inline]
pub(super) fn settle_hosting<'a>(
    callee: &mut Callee<'a>,
    dip: &mut Dip,
    policy: &'a Policy,
    numbering: &'a Numbering,
    call: &Call<'a>,
) -> Result<Result<(), Refusal>, Unasked<'a>> {
    let network = &policy.network;
    let has_our_rn = *dip == Dip::TrustedRn && network.owns_rn_in(&callee.marks, &callee.number);
    // Against another network's code only `hosted` counts, since our table may be the stale one.
    if network.has_no_numbers() || matches!(dip, Dip::TrustedCic | Dip::TrustedRn) && !has_our_rn {
        callee.is_hosted = callee.stated_hosted(call) == Some(true);
        return Ok(Ok(()));
    }
    callee.is_hosted = callee.is_hosted_by(network, call);
    let was_sent_to_us =
        has_our_rn || *dip == Dip::TrustedNpdi && (callee.is_in_our_ranges || callee.had_our_cic);
    // A range alone does not show that the number is still here, if a remote source may know better.
    let is_certain = || {
        callee.is_hosted
            && (callee.stated_hosted(call).is_some()
                || network.is_named_by(&callee.row_marks(), &callee.number))
    };
    if was_sent_to_us && !is_certain() {
        return dip_again(callee, dip, has_our_rn, policy, numbering, call);
    }
    if !callee.is_hosted && callee.is_in_our_ranges && has_found_nothing(callee, *dip) {
        use_known_marks(callee, dip, network);
    }
    Ok(Ok(()))
}

/// Another network's dip has sent the call here. It has nowhere else to go, so we see for ourselves.
fn dip_again<'a>(
    callee: &mut Callee<'a>,
    dip: &mut Dip,
    has_our_rn: bool,
    policy: &'a Policy,
    numbering: &'a Numbering,
    call: &Call<'a>,
) -> Result<Result<(), Refusal>, Unasked<'a>> {
    let (network, number) = (&policy.network, callee.number);
    let received = std::mem::take(&mut callee.marks);
    let mut found = look_up(callee, policy, numbering, call)?;
    callee.is_hosted = callee.is_hosted_by(network, call);
    if callee.number != number {
        *dip = found;
        return Ok(Ok(()));
    }
    if !callee.is_hosted && has_found_nothing(callee, found) {
        use_known_marks(callee, &mut found, network);
    }
    let has_left_lately = || has_left_within_window(callee, network, numbering, call);
    if !callee.is_hosted && (has_our_rn || callee.had_our_cic) && has_left_lately() {
        *dip = Dip::PortedOn;
    } else if !callee.is_hosted && has_our_rn {
        callee.marks = received;
        // A 404 would claim that the number is vacant, which a failed dip has not shown.
        return Ok(Err(if callee.failed_dip.is_some() { Refusal::DipFailed } else { Refusal::NotHosted }));
    } else if !callee.is_hosted && callee.is_in_our_ranges {
        *dip = found;
    } else {
        (callee.marks, callee.failed_dip) = (received, None);
    }
    Ok(Ok(()))
}

/// Whether a dip was made, or tried, and has named no network.
fn has_found_nothing(callee: &Callee, dip: Dip) -> bool {
    !callee.marks.has_code()
        && matches!(dip, Dip::NotPorted | Dip::NotCovered | Dip::Unmarked | Dip::Failed)
        && callee.failed_dip.is_none_or(|remote| remote.on_failure != OnFailure::Refuse)
}

/// Where a remote source has failed or lacks the number, our row is better than a route that leads back here.
fn use_known_marks(callee: &mut Callee, dip: &mut Dip, network: &Network) {
    let known = callee.known_marks();
    if known.has_code() {
        (*dip, callee.marks) = (Dip::of(&known), known);
        drop_own_cic(callee, network);
    }
}

fn has_left_within_window(callee: &Callee, network: &Network, numbering: &Numbering, call: &Call) -> bool {
    let (rows, number) = (network.rows_in(numbering), &callee.number);
    let since = call.now.saturating_sub(network.porting_window);
    rows.held_since(&call.query_for_callee(*number, rows.has_caller_rows()), since, |row| {
        network.hosts(number, row.and_then(|row| row.hosted), &marks_of(row, number), callee.is_in_our_ranges)
    })
}
