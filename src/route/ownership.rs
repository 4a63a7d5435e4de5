//! Whose a number is, for those who ask with no call: port orders.

use std::sync::Arc;

use super::called_party::CalledNumber;
use super::dip::look_up;
use super::{Call, Callee, Numbering, OnFailure, Policy, RemoteDip};
use crate::number::Number;

/// It is found by the same steps that a call takes, but a bar or a translation does not count.
#[derive(Clone, Copy, Debug)]
pub struct Ownership {
    pub is_hosted: bool,
    /// It has a row of its own, or is in a row's range.
    pub is_listed: bool,
    /// A remote dip has failed, and is not set to fall back on the table.
    pub is_in_doubt: bool,
}

impl Ownership {
    /// The call gives only the tenant, the time and any remote answer. The error is a remote dip to ask first.
    pub fn of<'a>(
        number: Number,
        (policy, numbering): (&'a Policy, &'a Numbering),
        call: &Call<'a>,
    ) -> Result<Self, &'a Arc<RemoteDip>> {
        let mut callee = Callee::new(CalledNumber { number, is_bare: false, is_short_code: false });
        let (found, is_overridden) = policy.network.rows_in(numbering).lookup(&call.query_for(number));
        (callee.row, callee.is_overridden) = (found.best, is_overridden);
        callee.is_in_our_ranges = policy.network.ranges.matches(number.digits());
        let is_listed = callee.row.is_some_and(|row| row.lists_the_number());
        if callee.stated_hosted(call).is_none() {
            look_up(&mut callee, policy, numbering, call)?;
        }
        Ok(Self {
            is_hosted: callee.is_hosted_by(&policy.network, call),
            is_listed,
            is_in_doubt: callee.failed_dip.is_some_and(|remote| remote.on_failure != OnFailure::Table),
        })
    }
}
