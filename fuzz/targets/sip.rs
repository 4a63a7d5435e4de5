#![no_main]

libfuzzer_sys::fuzz_target!(init: portway_fuzz::sow("sip"), |input: &[u8]| portway_fuzz::wire::sip(input));
