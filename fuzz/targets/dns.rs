#![no_main]

libfuzzer_sys::fuzz_target!(init: portway_fuzz::sow("dns"), |input: &[u8]| portway_fuzz::wire::dns(input));
