//! The dip: whether there is one, where its answer comes from, and whether the number is then ours.

use std::sync::Arc;

use super::{
    Call, Callee, Dip, Knowledge, Numbering, Occasion, Policy, QueryPolicy, Refusal, Remote, RemoteDip,
};
use crate::number::Code;
use crate::sip::Portability;
use crate::snapshot::Record;

pub(super) enum Outcome<'a> {
    Done(Dip),
    /// Nothing is decided until this has been asked.
    Ask(&'a Arc<RemoteDip>),
}

/// Dips unless an earlier network has or the query policy says not to, and settles whether the number is ours.
#[inline]
pub(super) fn dip<'a>(
    callee: &mut Callee<'a>,
    policy: &'a Policy,
    numbering: &Numbering,
    call: &Call<'a>,
) -> Result<Outcome<'a>, Refusal> {
    let network = &policy.network;
    let is_ours = |rn: &Code| network.own_rns.matches(rn.as_bytes());
    let is_foreign_cic = |cic: &Code| !network.own_cics.matches(cic.as_bytes());
    let record = callee.row.as_ref().map(|row| &row.record);
    let row_rn = record.and_then(|record| record.rn_for(&callee.number));
    // A release is the word of whoever was thought to serve it.
    let stated_hosted = if call.occasion == Occasion::Release {
        Some(false)
    } else {
        record.and_then(|record| record.hosted)
    };
    let is_in_our_ranges = || network.ranges.matches(callee.number.digits());
    let is_hosted_with = |rn: Option<&Code>| network.hosts(&callee.number, stated_hosted, rn);
    let marks = &mut callee.marks;
    marks.cic.take_if(|cic| !is_foreign_cic(cic));

    // Against another network's code, only a row that says `hosted` counts: our copy may be the stale one.
    if marks.cic.is_some() || marks.rn.as_ref().is_some_and(|rn| !is_ours(rn)) {
        callee.is_hosted = stated_hosted == Some(true);
        return Ok(Outcome::Done(if marks.cic.is_some() { Dip::TrustedCic } else { Dip::TrustedRn }));
    }
    let remote_dip = policy.remote_dips.find(&callee.number, record.map_or(&[], |record| record.carrier));
    callee.is_hosted = is_hosted_with(row_rn.as_ref());
    if marks.rn.is_some() {
        if callee.is_hosted {
            return Ok(Outcome::Done(Dip::TrustedRn));
        }
        let left_lately =
            record.is_some_and(|record| record.ported_at().saturating_add(network.porting_window) > call.now);
        let rn = row_rn.filter(|rn| left_lately && !is_ours(rn)).ok_or(Refusal::NotHosted)?;
        *marks = Portability { npdi: true, rn: Some(rn), ..Portability::default() };
        return Ok(Outcome::Done(Dip::PortedOn));
    }
    if marks.npdi {
        return Ok(Outcome::Done(Dip::TrustedNpdi));
    }
    if record.is_some_and(Record::is_unmarked) {
        return Ok(Outcome::Done(Dip::Unmarked));
    }
    match call.query_policy(network) {
        QueryPolicy::Always => {}
        QueryPolicy::OwnRanges if is_in_our_ranges() => {}
        // Inside a dialog no release can come, and the call has gone where a dip leads.
        QueryPolicy::OnRelease
            if !callee.is_hosted && (is_in_our_ranges() || call.occasion == Occasion::Dialog) => {}
        QueryPolicy::OnRelease => return Ok(Outcome::Done(Dip::AwaitingRelease)),
        QueryPolicy::OwnRanges | QueryPolicy::Never => return Ok(Outcome::Done(Dip::NotQueried)),
    }

    let is_covered = || network.covers(&callee.number, numbering, remote_dip.is_some());
    match (remote_dip, call.remote) {
        (None, _) if record.is_none() && !is_covered() => return Ok(Outcome::Done(Dip::NotCovered)),
        (None, _) => {
            let cic = record
                .filter(|record| !record.cic.is_empty())
                .and_then(|record| Code::parse(record.cic.iter().copied()).ok());
            *marks = Portability { npdi: true, rn: row_rn, cic, ..Portability::default() };
        }
        // A new table may have translated the call to another number since it was asked about.
        (Some(_), Remote::Answered(answer)) if answer.number == callee.number => {
            callee.answer = Some(answer);
            // A source that does not know the number cannot take it from us.
            if answer.knowledge == Knowledge::Dipped {
                callee.is_hosted = is_hosted_with(answer.rn.as_ref());
            }
            match answer.knowledge {
                Knowledge::Unmarked => return Ok(Outcome::Done(Dip::Unmarked)),
                Knowledge::NoRecord if !is_covered() => return Ok(Outcome::Done(Dip::NotCovered)),
                _ => *marks = answer.marks(),
            }
        }
        (Some(remote), Remote::Failed) => {
            // The next asker may have better luck.
            callee.validity.until = call.now;
            let is_refused = remote.refuses_on_failure && stated_hosted != Some(true);
            return if is_refused { Err(Refusal::DipFailed) } else { Ok(Outcome::Done(Dip::Failed)) };
        }
        (Some(remote), _) => return Ok(Outcome::Ask(remote)),
    }
    marks.cic.take_if(|cic| !is_foreign_cic(cic));
    Ok(Outcome::Done(if marks.rn.is_some() { Dip::Ported } else { Dip::NotPorted }))
}
