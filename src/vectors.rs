//! Chooses, at run time, between AVX2 and the 16-byte vectors that every processor has, and searches 64 bytes at once
//! with either. No other parsing code is `unsafe`.
#![allow(unsafe_code)]

use wide::u8x16;

pub const WINDOW_BYTES: usize = 64;

/// The vectors in use. Only this module can make one that claims AVX2.
#[derive(Clone, Copy, Debug)]
pub struct Vectors {
    #[cfg_attr(not(target_arch = "x86_64"), expect(dead_code))]
    has_avx2: bool,
}

impl Vectors {
    pub const PORTABLE: Self = Self { has_avx2: false };

    /// `work` is compiled once for each kind of processor, so it and all that it calls should be inlined. With
    /// AVX2 come shorter forms of other instructions, and one that counts bits.
    #[inline(always)]
    pub fn with_widest<T>(work: impl FnOnce(Self) -> T) -> T {
        #[cfg(target_arch = "x86_64")]
        if avx2::is_present() {
            // SAFETY: the processor has these features.
            return unsafe { avx2::run(work) };
        }
        run_portably(work)
    }

    /// A bit for each control character, which line ends and tabs are. The lowest bit is the first byte's.
    #[inline(always)]
    pub fn controls(self, window: &[u8; WINDOW_BYTES]) -> u64 {
        self.bytes_at_most(0, 0x1f, window)
    }

    /// The same for colons, in the first half only.
    #[inline(always)]
    pub fn early_colons(self, window: &[u8; WINDOW_BYTES]) -> u32 {
        self.bytes_at_most(b':', 0, window) as u32
    }

    /// The bytes that are at most `most` once the bits of `flip` are flipped.
    #[inline(always)]
    fn bytes_at_most(self, flip: u8, most: u8, window: &[u8; WINDOW_BYTES]) -> u64 {
        #[cfg(target_arch = "x86_64")]
        if self.has_avx2 {
            // SAFETY: `has_avx2` is set only by `avx2::run`.
            return unsafe { avx2::bytes_at_most(flip, most, window) };
        }
        window.as_chunks::<16>().0.iter().rev().fold(0, |bits, bytes| {
            let flipped = u8x16::from_array(*bytes) ^ u8x16::splat(flip);
            bits << 16 | u64::from(flipped.min(u8x16::splat(most)).simd_eq(flipped).to_bitmask())
        })
    }
}

#[inline(never)]
fn run_portably<T>(work: impl FnOnce(Vectors) -> T) -> T {
    work(Vectors::PORTABLE)
}

#[cfg(target_arch = "x86_64")]
mod avx2 {
    use std::arch::x86_64::*;
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

    use crate::vectors::{Vectors, WINDOW_BYTES};

    /// Asking for each feature every time would cost more than some of the work does.
    #[inline(always)]
    pub fn is_present() -> bool {
        static IS_PRESENT: AtomicBool = AtomicBool::new(false);
        #[cold]
        fn detect() -> bool {
            let has_bit_instructions = is_x86_feature_detected!("bmi1")
                && is_x86_feature_detected!("bmi2")
                && is_x86_feature_detected!("popcnt");
            let is_present = is_x86_feature_detected!("avx2") && has_bit_instructions;
            if is_present {
                IS_PRESENT.store(true, Relaxed);
            }
            is_present
        }
        IS_PRESENT.load(Relaxed) || detect()
    }

    #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
    pub fn run<T>(work: impl FnOnce(Vectors) -> T) -> T {
        work(Vectors { has_avx2: true })
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    pub fn bytes_at_most(flip: u8, most: u8, window: &[u8; WINDOW_BYTES]) -> u64 {
        // SAFETY: both are 64 bytes, and any bits are valid in either.
        let halves: [__m256i; 2] = unsafe { std::mem::transmute(*window) };
        let bits = |half| {
            let flipped = _mm256_xor_si256(half, _mm256_set1_epi8(flip as i8));
            let capped = _mm256_min_epu8(flipped, _mm256_set1_epi8(most as i8));
            u64::from(_mm256_movemask_epi8(_mm256_cmpeq_epi8(capped, flipped)) as u32)
        };
        bits(halves[1]) << 32 | bits(halves[0])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_widths_agree_with_a_plain_search() {
        let mut random = fastrand::Rng::with_seed(7);
        for _ in 0..2000 {
            let window: [u8; WINDOW_BYTES] = std::array::from_fn(|_| random.u8(..));
            let bits = |test: fn(u8) -> bool| {
                window.iter().rev().fold(0, |bits, &byte| bits << 1 | u64::from(test(byte)))
            };
            let expected = (bits(|byte| byte < b' '), bits(|byte| byte == b':') as u32);
            let found = |vectors: Vectors| (vectors.controls(&window), vectors.early_colons(&window));
            assert_eq!([found(Vectors::PORTABLE), Vectors::with_widest(found)], [expected; 2]);
        }
    }
}
