//! A topology file of the lab.

#![no_main]

use qspn_lab::topology::Topology;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    match Topology::parse("file", bytes) {
        Ok(read) => assert!(read.links.iter().all(|link| link.a < link.b && link.b < read.names.len())),
        Err(error) => assert!(error.to_string().starts_with("file:"), "{error}"),
    }
});
