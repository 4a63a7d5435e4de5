//! Step 5 of the decision: whether the number is dipped, and what the table or a remote source says of it.

use std::sync::Arc;

use super::callee::read_marks;
use super::translation::look_up_target;
use super::{
    Call, Callee, Dip, Knowledge, Network, Numbering, OnFailure, Policy, QueryPolicy, Remote, RemoteAnswer,
    RemoteDip,
};
use crate::sip::Portability;

/// The remote dip that must be asked before the decision can go on.
pub(super) type Unasked<'a> = &'a Arc<RemoteDip>;

/// Puts what it finds in the callee's marks.
#[inline]
pub(super) fn dip<'a>(
    callee: &mut Callee<'a>,
    policy: &'a Policy,
    numbering: &'a Numbering,
    call: &Call<'a>,
) -> Result<Dip, Unasked<'a>> {
    callee.is_in_our_ranges = is_in_our_ranges(callee, &policy.network);
    if callee.marks.has_code() {
        drop_idle_codes(callee, policy);
    }
    match reason_to_skip(callee, &policy.network, call) {
        Some(skipped) => Ok(skipped),
        None => look_up(callee, policy, numbering, call),
    }
}

/// Dips, whatever the query policy says. The callee has no marks yet.
#[inline(always)]
pub(super) fn look_up<'a>(
    callee: &mut Callee<'a>,
    policy: &'a Policy,
    numbering: &'a Numbering,
    call: &Call<'a>,
) -> Result<Dip, Unasked<'a>> {
    if callee.is_unmarked() {
        return Ok(Dip::Unmarked);
    }
    let dip = match (remote_dip_for(callee, policy), call.remote) {
        (None, _) => dip_in_table(callee, &policy.network, numbering),
        // A new table may have translated the call to another number since the source was asked.
        (Some(_), Remote::Answered(answer)) if answer.number == callee.number => {
            take_answer(callee, answer, policy, numbering, call)
        }
        (Some(remote), Remote::Failed) => fall_back(callee, remote, call),
        (Some(remote), _) => return Err(remote),
    };
    drop_own_cic(callee, &policy.network);
    Ok(dip)
}

#[inline(always)]
fn remote_dip_for<'a>(callee: &Callee, policy: &'a Policy) -> Option<&'a Arc<RemoteDip>> {
    if policy.remote_dips.all.is_empty() {
        return None;
    }
    let carrier = callee.record().map_or(&[][..], |record| record.carrier);
    // The operator's correction is the answer, unless all that it gives is a carrier to ask.
    if callee.is_overridden
        && (callee.row_marks().has_code() || !policy.remote_dips.by_carrier.contains_key(carrier))
    {
        return None;
    }
    policy.remote_dips.find(&callee.number, carrier).filter(|_| !callee.is_short_code())
}

#[inline(always)]
fn dip_in_table(callee: &mut Callee, network: &Network, numbering: &Numbering) -> Dip {
    if callee.is_short_code() && !callee.row_marks().has_code() {
        return Dip::ShortCode;
    }
    if callee.row.is_none() && !network.covers(&callee.number, numbering, false) {
        return Dip::NotCovered;
    }
    read_marks(callee.row.as_ref().map(|row| &row.record), &callee.number, &mut callee.marks);
    Dip::of(&callee.marks)
}

#[inline(never)]
fn take_answer<'a>(
    callee: &mut Callee<'a>,
    answer: &'a RemoteAnswer,
    policy: &Policy,
    numbering: &'a Numbering,
    call: &Call,
) -> Dip {
    callee.answer = Some(answer);
    if let Some(target) = answer.target {
        callee.row = None;
        look_up_target(callee, target, policy.network.rows_in(numbering), call);
        callee.is_in_our_ranges = is_in_our_ranges(callee, &policy.network);
    }
    match answer.knowledge {
        // A call makes one remote dip, so a target that needs another is left to the next network.
        Knowledge::Unmarked
            if answer.target.is_some()
                && !callee.is_unmarked()
                && remote_dip_for(callee, policy).is_none() =>
        {
            dip_in_table(callee, &policy.network, numbering)
        }
        Knowledge::Unmarked => Dip::Unmarked,
        Knowledge::NoRecord if !policy.network.covers(&callee.number, numbering, true) => Dip::NotCovered,
        _ => {
            callee.marks = answer.marks();
            Dip::of(&callee.marks)
        }
    }
}

fn fall_back<'a>(callee: &mut Callee<'a>, remote: &'a RemoteDip, call: &Call) -> Dip {
    // The answer must not be cached, since the source may be back for the next call.
    callee.validity.until = call.now;
    callee.failed_dip = Some(remote);
    // The table holds only some of the source's numbers, so it cannot show that one is not ported.
    match callee.row_marks() {
        marks if remote.on_failure == OnFailure::Table && marks.has_code() => {
            callee.marks = marks;
            Dip::of(&callee.marks)
        }
        _ => Dip::Failed,
    }
}

/// A short code is in them only if a range is that very code: +44116 is an area, and 116123 a helpline.
#[inline(always)]
fn is_in_our_ranges(callee: &Callee, network: &Network) -> bool {
    let range = network.ranges.longest_with_rest(callee.number.digits());
    range.is_some_and(|(_, rest)| rest == 0 || !callee.is_short_code())
}

/// Takes off what a call came with that names no other network.
fn drop_idle_codes(callee: &mut Callee, policy: &Policy) {
    let network = &policy.network;
    callee.had_our_cic = drop_own_cic(callee, network);
    // An RN that is the number itself is how some say "not ported". A route for it shows that it is an LRN too.
    let is_the_number = network.rn_in(&callee.marks, &callee.number).is_some_and(|rn| {
        rn.global_digits() == callee.number.digits() && !policy.routes.names_rn(&rn) && !network.owns_rn(&rn)
    });
    if is_the_number {
        (callee.marks.npdi, callee.marks.rn) = (true, None);
    }
}

/// The call has reached the carrier that it names (RFC 4694 5.1).
#[inline]
pub(super) fn drop_own_cic(callee: &mut Callee, network: &Network) -> bool {
    network.owns_cic_in(&callee.marks, &callee.number) && callee.marks.cic.take().is_some()
}

/// An earlier network has dipped, the row says never to, or the query policy leaves it to others.
#[inline]
fn reason_to_skip(callee: &mut Callee, network: &Network, call: &Call) -> Option<Dip> {
    if callee.is_unmarked() && callee.marks.rn.is_none() {
        callee.marks.npdi = false;
    }
    match callee.marks {
        Portability { cic: Some(_), .. } => return Some(Dip::TrustedCic),
        Portability { rn: Some(_), .. } => return Some(Dip::TrustedRn),
        Portability { npdi: true, .. } => return Some(Dip::TrustedNpdi),
        _ if callee.is_unmarked() => return Some(Dip::Unmarked),
        _ => {}
    }
    let skipped = match call.query_policy(network) {
        QueryPolicy::Always => None,
        QueryPolicy::OwnRanges if callee.is_in_our_ranges => None,
        QueryPolicy::OwnRanges | QueryPolicy::Never => Some(Dip::NotQueried),
        QueryPolicy::OnRelease => {
            // No release can come for a number of our own ranges, nor inside a dialog, so those are dipped now.
            let dips_now = !callee.is_hosted_by(network, call)
                && (callee.is_in_our_ranges || !call.purpose.effects().sets_up_call);
            (!dips_now).then_some(Dip::AwaitingRelease)
        }
    };
    skipped
        .map(|skipped| if callee.is_short_code() && callee.row.is_none() { Dip::ShortCode } else { skipped })
}
