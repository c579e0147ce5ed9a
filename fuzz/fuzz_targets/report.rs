//! A question for a report, a page of one, or a whole one that every router gives.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    ntkd_hostile::fuzz_report::report(bytes);
});
