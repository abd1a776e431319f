#![no_main]

#[allow(dead_code)]
#[path = "../../tests/decoders/checks.rs"]
mod checks;

libfuzzer_sys::fuzz_target!(|input: &[u8]| checks::script(input));
