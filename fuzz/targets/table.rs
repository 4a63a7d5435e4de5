#![no_main]

libfuzzer_sys::fuzz_target!(init: portway_fuzz::sow("table"), |input: &[u8]| portway_fuzz::files::table(input));
