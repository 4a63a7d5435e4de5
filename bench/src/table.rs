//! A generated table whose answers can be computed, so that every one can be checked.

use std::io::{self, Write};

const FIRST_NUMBER: u64 = 447_000_000_000;
const FIRST_RN: u64 = 447_990_000;
const DISTINCT_RNS: u64 = 500;

/// `ported` numbers, scattered over a span four times as large.
#[derive(Clone, Copy, Debug)]
pub struct Generated {
    pub ported: u64,
}

/// SplitMix64's finaliser.
pub fn mix(mut value: u64) -> u64 {
    value = (value ^ value >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    value = (value ^ value >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ value >> 31
}

impl Generated {
    /// The number that a call dials: any in the span, so a quarter of them are ported.
    pub fn dialled(self, call: u64) -> u64 {
        FIRST_NUMBER + mix(call.wrapping_add(0x5eed)) % (4 * self.ported)
    }

    pub fn span(self) -> std::ops::Range<u64> {
        FIRST_NUMBER..FIRST_NUMBER + 4 * self.ported
    }

    pub fn rns(self) -> std::ops::Range<u64> {
        FIRST_RN..FIRST_RN + DISTINCT_RNS
    }

    pub fn rn_of(self, number: u64) -> Option<u64> {
        let (ported_number, rn) = self.row((number - FIRST_NUMBER) / 4);
        (ported_number == number).then_some(rn)
    }

    /// Every number with its RN, in a scrambled order.
    pub fn rows(self) -> impl Iterator<Item = (u64, u64)> {
        // Odd multipliers and shifted XORs permute a power of two; indexes past the end are passed over.
        let bits = self.ported.next_power_of_two().trailing_zeros().max(2);
        let round = move |index: u64| {
            (index ^ index >> (bits / 2)).wrapping_mul(0x9e37_79b9_7f4a_7c15) & ((1 << bits) - 1)
        };
        let scrambled = (0..1 << bits).map(move |index| round(round(round(index))));
        scrambled.filter(move |&index| index < self.ported).map(move |index| self.row(index))
    }

    pub fn write_csv(self, output: impl Write) -> io::Result<()> {
        write_csv(self.rows(), output)
    }

    /// An injection file for `bench/sipp/dip.xml`.
    pub fn write_sipp_injection(self, calls: u64, output: impl Write) -> io::Result<()> {
        let mut output = io::BufWriter::new(output);
        writeln!(output, "SEQUENTIAL")?;
        for number in (0..calls).map(|call| self.dialled(call)) {
            writeln!(
                output,
                "+{number};{}",
                self.rn_of(number).map_or("none".to_owned(), |rn| format!("+{rn}"))
            )?;
        }
        output.flush()
    }

    fn row(self, index: u64) -> (u64, u64) {
        let random = mix(index + 1);
        (FIRST_NUMBER + 4 * index + random % 4, FIRST_RN + (random >> 8) % DISTINCT_RNS)
    }
}

pub fn write_csv(rows: impl Iterator<Item = (u64, u64)>, output: impl Write) -> io::Result<()> {
    let mut output = io::BufWriter::with_capacity(1 << 20, output);
    writeln!(output, "number,rn")?;
    for (number, rn) in rows {
        writeln!(output, "+{number},+{rn}")?;
    }
    output.flush()
}
