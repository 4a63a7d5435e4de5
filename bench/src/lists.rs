//! Generated lists for screening and routing, whose answers can be computed, so that every one can be checked.

use std::io::Write;

use crate::load::Script;
use crate::messages::Messages;
use crate::table::{Generated, mix};

const FIRST_CALLER: u64 = 441_100_000_000;
/// Every geographic number that starts 011 to 019.
const CALLERS: u64 = 900_000_000;
/// One call in so many is from a listed number.
const DENIED_EVERY: u64 = 100;
pub const CARRIERS: u64 = 8;
/// Carrier n is at this port plus n.
pub const FIRST_PORT: u64 = 6000;

/// A deny list of ten times as many numbers as the table, and half as many routes.
#[derive(Clone, Copy, Debug)]
pub struct Lists(pub Generated);

impl Lists {
    pub fn denied_count(self) -> u64 {
        10 * self.0.ported
    }

    /// One in each stretch of `span` numbers.
    pub fn denied_among(self, span: u64) -> impl Iterator<Item = u64> {
        (0..self.denied_count()).map(move |index| self.denied_in(span, index))
    }

    pub fn denied(self) -> impl Iterator<Item = u64> {
        self.denied_among(CALLERS).map(|offset| FIRST_CALLER + offset)
    }

    /// Prefixes that no call dials, so each is looked for and none is found.
    pub fn premium(self) -> impl Iterator<Item = u64> {
        (0..1000).map(|index| 4_490_000 + 7 * index)
    }

    /// Each prefix with its two carriers. They have 5 to 11 digits, and those of the dialled block are nested three deep.
    pub fn routes(self) -> impl Iterator<Item = (u64, [u64; 2])> {
        let span = self.0.span();
        let dialled = [1000, 100, 10].into_iter().flat_map(move |unit| {
            (span.start / unit..span.end.div_ceil(unit)).filter(move |&prefix| has_route(prefix, unit))
        });
        let elsewhere = (0..).map(|index: u64| {
            let (digits, at) = (5 + (index % 6) as u32, index / 6);
            let (first, room) = (5 * 10u64.pow(digits - 1), 4 * 10u64.pow(digits - 1));
            // The multiplier is prime to the room, so no prefix comes twice.
            (at < room).then(|| first + at * 7919 % room)
        });
        let all = self.0.rns().chain(dialled).chain(elsewhere.flatten());
        all.take((self.0.ported / 2).max(1000) as usize).map(|prefix| (prefix, carriers_of(prefix)))
    }

    fn denied_in(self, span: u64, index: u64) -> u64 {
        let stretch = (span / self.denied_count()).max(1);
        index * stretch + mix(index ^ 0xd0) % stretch
    }

    fn is_denied(self, caller: u64) -> bool {
        let index = (caller - FIRST_CALLER) / (CALLERS / self.denied_count()).max(1);
        index < self.denied_count() && FIRST_CALLER + self.denied_in(CALLERS, index) == caller
    }

    fn caller_of(self, call: u64) -> u64 {
        let random = mix(call ^ 0xca11);
        let listed =
            call.is_multiple_of(DENIED_EVERY).then(|| self.denied_in(CALLERS, random % self.denied_count()));
        FIRST_CALLER + listed.unwrap_or(random % CALLERS)
    }
}

fn has_route(prefix: u64, unit: u64) -> bool {
    unit == 1000 || mix(prefix).is_multiple_of(if unit == 100 { 2 } else { 4 })
}

fn carriers_of(prefix: u64) -> [u64; 2] {
    let random = mix(prefix ^ 0x1c4);
    [random % CARRIERS, (random % CARRIERS + 1 + (random >> 8) % (CARRIERS - 1)) % CARRIERS]
}

/// Calls from many numbers. Unless `is_screened`, the server has only the table.
pub struct ScreenedCalls {
    pub lists: Lists,
    pub is_screened: bool,
    pub expected: Vec<u8>,
}

impl Script for ScreenedCalls {
    fn number(&mut self, call: u64) -> u64 {
        self.lists.0.dialled(call)
    }

    fn caller(&self, call: u64) -> Option<u64> {
        Some(self.lists.caller_of(call))
    }

    fn is_right(&mut self, call: u64, number: u64, rn: Option<Option<u64>>) -> bool {
        self.lists.0.is_right(call, number, rn)
    }

    fn is_right_answer(&mut self, call: u64, number: u64, answer: &[u8], messages: &Messages) -> bool {
        if !self.is_screened {
            return self.is_right(call, number, messages.rn_in(answer, number));
        } else if self.lists.is_denied(self.lists.caller_of(call)) {
            return answer.starts_with(b"SIP/2.0 603 ");
        }
        let rn = self.lists.0.rn_of(number);
        let longest = [10, 100].into_iter().find(|&unit| has_route(number / unit, unit)).unwrap_or(1000);
        self.expected.clear();
        for (carrier, ending) in
            carriers_of(rn.unwrap_or(number / longest)).into_iter().zip(["1.0, ", "0.9\r\n"])
        {
            // Writing to memory cannot fail.
            let _ = write!(self.expected, "<sip:+{number};npdi");
            let _ = rn.map(|rn| write!(self.expected, ";rn=+{rn}"));
            let _ = write!(self.expected, "@192.0.2.1:{};user=phone>;q={ending}", FIRST_PORT + carrier);
        }
        messages.contacts_in(answer).is_some_and(|contacts| contacts.starts_with(&self.expected))
    }
}
