//! Step 5 of the decision: whether the number is dipped, and what the table or a remote source says of it.

use std::sync::Arc;

use super::{Call, Callee, Dip, Knowledge, Network, Numbering, Policy, QueryPolicy, Remote, RemoteDip};
use crate::number::Code;
use crate::sip::Portability;

/// Puts what it finds in the callee's marks. The error is a remote dip that must be asked first.
#[inline]
pub(super) fn dip<'a>(
    callee: &mut Callee<'a>,
    policy: &'a Policy,
    numbering: &Numbering,
    call: &Call<'a>,
) -> Result<Dip, &'a Arc<RemoteDip>> {
    let network = &policy.network;
    drop_own_cic(callee, network);
    if let Some(skipped) = reason_to_skip(callee, network, call) {
        return Ok(skipped);
    }
    let remote =
        policy.remote_dips.find(&callee.number, callee.record().map_or(&[], |record| record.carrier));
    let number = callee.number;
    let is_covered = || network.covers(&number, numbering, remote.is_some());
    match (remote, call.remote) {
        (None, _) if callee.row.is_none() && !is_covered() => return Ok(Dip::NotCovered),
        (None, _) => {
            let cic = callee.record().filter(|record| !record.cic.is_empty());
            let cic = cic.and_then(|record| Code::parse(record.cic.iter().copied()).ok());
            callee.marks = Portability { npdi: true, rn: callee.row_rn(), cic, ..Portability::default() };
        }
        // A new table may have translated the call to another number since the source was asked.
        (Some(_), Remote::Answered(answer)) if answer.number == number => {
            callee.answer = Some(answer);
            match answer.knowledge {
                Knowledge::Unmarked => return Ok(Dip::Unmarked),
                Knowledge::NoRecord if !is_covered() => return Ok(Dip::NotCovered),
                _ => callee.marks = answer.marks(),
            }
        }
        (Some(remote), Remote::Failed) => {
            // The answer must not be cached, since the source may be back for the next call.
            callee.validity.until = call.now;
            callee.failed_dip = Some(remote);
            return Ok(Dip::Failed);
        }
        (Some(remote), _) => return Err(remote),
    }
    drop_own_cic(callee, network);
    Ok(if callee.marks.rn.is_some() { Dip::Ported } else { Dip::NotPorted })
}

/// The call has reached the carrier that it names (RFC 4694 5.1).
#[inline]
fn drop_own_cic(callee: &mut Callee, network: &Network) {
    callee.marks.cic.take_if(|cic| network.own_cics.matches(cic.as_bytes()));
}

/// An earlier network has dipped, the row says never to, or the query policy leaves it to others.
#[inline]
fn reason_to_skip(callee: &Callee, network: &Network, call: &Call) -> Option<Dip> {
    match callee.marks {
        Portability { cic: Some(_), .. } => return Some(Dip::TrustedCic),
        Portability { rn: Some(_), .. } => return Some(Dip::TrustedRn),
        Portability { npdi: true, .. } => return Some(Dip::TrustedNpdi),
        _ if callee.record().is_some_and(|record| record.is_unmarked()) => return Some(Dip::Unmarked),
        _ => {}
    }
    let is_in_our_ranges = || network.ranges.matches(callee.number.digits());
    match call.query_policy(network) {
        QueryPolicy::Always => None,
        QueryPolicy::OwnRanges if is_in_our_ranges() => None,
        QueryPolicy::OwnRanges | QueryPolicy::Never => Some(Dip::NotQueried),
        QueryPolicy::OnRelease => {
            let is_hosted =
                network.hosts(&callee.number, callee.stated_hosted(call), callee.row_rn().as_ref());
            // No release can come for a number of our own ranges, nor inside a dialog, so those are dipped now.
            let dips_now = !is_hosted && (is_in_our_ranges() || !call.purpose.rules().sets_up_call);
            (!dips_now).then_some(Dip::AwaitingRelease)
        }
    }
}
