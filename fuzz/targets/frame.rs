#![no_main]

libfuzzer_sys::fuzz_target!(init: portway_fuzz::sow("frame"), |input: &[u8]| portway_fuzz::wire::frame(input));
