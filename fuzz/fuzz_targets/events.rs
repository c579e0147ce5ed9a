//! An events file of the lab.

#![no_main]

use qspn_lab::{events, topology::Topology};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    match events::parse("file", bytes, &Topology::from_links(3, [(0, 1), (1, 2)])) {
        Ok(read) => assert!(read.is_sorted_by_key(|event| event.at)),
        Err(error) => assert!(error.to_string().starts_with("file:"), "{error}"),
    }
});
