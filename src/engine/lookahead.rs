//! Prefetches the table and the lists for a whole batch before it is handled, so that cache misses overlap. It only
//! guesses each number; a wrong guess costs a little time and changes no answer.

use std::sync::LazyLock;

use arrayvec::ArrayVec;
use memchr::memmem::Finder;

use super::{Packet, Protocol};
use crate::dns;
use crate::number::{DialPlan, Number};
use crate::route::{Numbering, Party, Policy, Routing};
use crate::sip::leading_digits;
use crate::snapshot::PREFETCH_BATCH;
use crate::vectors::Vectors;

/// A smaller list stays in the cache by itself.
const SMALL_LIST_BYTES: u64 = 64 << 10;

#[inline]
pub fn look_ahead<'a>(routing: &Routing, packets: impl Iterator<Item = Packet<'a>> + Clone) {
    let Some(numbering) = &routing.numbering else { return };
    if !numbering.lists.is_empty() {
        look_ahead_in_lists(&routing.policy, numbering, packets.clone());
    }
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

#[inline(never)]
fn look_ahead_in_lists<'a>(
    policy: &Policy,
    numbering: &Numbering,
    packets: impl Iterator<Item = Packet<'a>> + Clone,
) {
    let (plan, mut callers, mut called) = (policy.network.plan, None, None);
    for (party, list) in policy.list_uses() {
        let Some(list) = numbering.lists.get(list).filter(|list| list.base.file_bytes() > SMALL_LIST_BYTES)
        else {
            continue;
        };
        let guess = |packet: Packet| {
            if party == Party::Caller { likely_caller(packet.bytes, plan) } else { number_in(&packet, plan) }
        };
        let numbers: &ArrayVec<Number, PREFETCH_BATCH> =
            if party == Party::Caller { &mut callers } else { &mut called }
                .get_or_insert_with(|| packets.clone().filter_map(guess).take(PREFETCH_BATCH).collect());
        list.base.prefetch_matches(numbers);
    }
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
    number_at(message.strip_prefix(b"INVITE ")?.get(4..)?, plan)
}

/// That of From. A P-Asserted-Identity most often has the same.
#[inline(always)]
fn likely_caller(message: &[u8], plan: Option<&'static DialPlan>) -> Option<Number> {
    static FROM: LazyLock<Finder> = LazyLock::new(|| Finder::new("\nFrom:"));
    let request = message.strip_prefix(b"INVITE ")?;
    let from = &request[FROM.find(request)? + FROM.needle().len()..];
    number_at(&from[memchr::memchr(b':', from)? + 1..], plan)
}

#[inline(always)]
fn number_at(user: &[u8], plan: Option<&'static DialPlan>) -> Option<Number> {
    match (user, plan) {
        ([b'+', user @ ..], _) | (user, None) => Number::from_digits(leading_digits(user)),
        (user, Some(plan)) => plan.number(leading_digits(user)),
    }
}
