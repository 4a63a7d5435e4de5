#![no_main]

libfuzzer_sys::fuzz_target!(init: portway_fuzz::sow("framing"), |input: &[u8]| portway_fuzz::wire::framing(input));
