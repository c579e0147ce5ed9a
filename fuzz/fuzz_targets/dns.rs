//! A query to the DNS responder.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    ntkd_hostile::fuzz_dns::query(bytes);
});
