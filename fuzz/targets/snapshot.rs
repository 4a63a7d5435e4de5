#![no_main]

libfuzzer_sys::fuzz_target!(init: portway_fuzz::sow("snapshot"), |input: &[u8]| portway_fuzz::files::snapshot(input));
