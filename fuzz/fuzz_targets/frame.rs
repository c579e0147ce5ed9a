//! A frame, decoded as in an open, a signed and a closed mesh.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    ntkd_hostile::fuzz::frame(bytes);
});
