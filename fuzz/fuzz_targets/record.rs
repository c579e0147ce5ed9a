//! A question, an answer or a stored file about names, for a router that holds one.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    ntkd_hostile::names::record(bytes);
});
