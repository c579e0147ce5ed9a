//! A state file, from which a node then starts.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    ntkd_hostile::fuzz::state(bytes);
});
