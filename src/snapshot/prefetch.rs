//! Asks the processor for memory ahead of its use, so that cache misses overlap.

#[inline(always)]
pub fn prefetch(byte: &u8) {
    #[cfg(target_arch = "x86_64")]
    #[allow(unsafe_code)]
    // SAFETY: every x86-64 processor has the instruction, and it neither reads nor faults.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(
            std::ptr::from_ref(byte).cast(),
        );
    }
    // Elsewhere a load that nothing waits for does nearly as well.
    #[cfg(not(target_arch = "x86_64"))]
    std::hint::black_box(*byte);
}
