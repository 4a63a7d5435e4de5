//! Prefetches the table for a whole batch before it is handled, so that cache misses overlap. It only
//! guesses each number; a wrong guess costs a little time and changes no answer.

use super::{Packet, Protocol};
use crate::dns;
use crate::number::{DialPlan, Number};
use crate::route::Routing;
use crate::sip::leading_digits;
use crate::vectors::Vectors;

#[inline]
pub fn look_ahead<'a>(routing: &Routing, packets: impl Iterator<Item = Packet<'a>>) {
    let Some(numbering) = &routing.numbering else { return };
    let plan = routing.policy.network.plan;
    let table = &numbering.table.base;
    Vectors::with_widest(
        #[inline(always)]
        |_| {
            table.prefetch(
                packets,
                #[inline(always)]
                |packet| number_in(&packet, plan),
            )
        },
    );
}

#[inline(always)]
fn number_in(packet: &Packet, plan: Option<&'static DialPlan>) -> Option<Number> {
    match packet.local.protocol {
        Protocol::Sip => likely_number(packet.bytes, plan),
        Protocol::Enum => dns::leading_number(packet.bytes.get(dns::HEADER_BYTES..)?),
    }
}

#[inline(always)]
fn likely_number(message: &[u8], plan: Option<&'static DialPlan>) -> Option<Number> {
    // After `sip:` or `tel:`.
    match (message.strip_prefix(b"INVITE ")?.get(4..)?, plan) {
        ([b'+', user @ ..], _) | (user, None) => Number::from_digits(leading_digits(user)),
        (user, Some(plan)) => plan.number(leading_digits(user)),
    }
}
