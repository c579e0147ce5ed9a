//! Messages, frames, pauses and migrations for a node with two working neighbours.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    ntkd_hostile::fuzz::node(bytes);
});
