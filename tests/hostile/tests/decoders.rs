//! The fuzz targets for DNS queries and for reports, briefly and from a fixed seed.

use std::panic;

use fastrand::Rng;
use ntkd_hostile::{fuzz_dns, fuzz_report};
use qspn_report::Failure;

/// Overwrites, cuts and repeats bytes, and plants compression pointers.
fn mutate(mut query: Vec<u8>, rng: &mut Rng) -> Vec<u8> {
    for _ in 0..rng.usize(1..4) {
        let (at, other) = (rng.usize(..query.len()), rng.usize(..query.len()));
        match rng.u8(..6) {
            0 => query.truncate(at + 1),
            1 => query.extend_from_within(at..),
            2 => drop(query.splice(at..=at, [0xc0, other as u8])),
            3 => query[at] = query[other],
            _ => query[at] = rng.u8(..),
        }
    }
    query
}

#[test]
fn the_responder_survives_damaged_queries() {
    let (seeds, mut rng) = (fuzz_dns::seeds(), Rng::with_seed(1));
    assert!(seeds.iter().all(|seed| fuzz_dns::query(seed)));
    let is_sound = |seed: &&Vec<u8>| {
        let bytes = mutate(seed.to_vec(), &mut rng);
        panic::catch_unwind(|| fuzz_dns::query(&bytes)).unwrap_or_else(|_| panic!("{bytes:02x?}"))
    };
    // Both kinds have to be common, or the damage tests little.
    assert!((1000..9000).contains(&seeds.iter().cycle().take(10_000).filter(is_sound).count()));
}

#[test]
fn an_asker_survives_damaged_reports() {
    let (seeds, mut rng) = (fuzz_report::seeds(), Rng::with_seed(1));
    assert!(fuzz_report::report(&seeds[0]));
    let is_sound = |seed: &&Vec<u8>| {
        let bytes = mutate(seed.to_vec(), &mut rng);
        panic::catch_unwind(|| fuzz_report::report(&bytes)).unwrap_or_else(|_| panic!("{bytes:02x?}"))
    };
    assert!(seeds.iter().cycle().take(20_000).filter(is_sound).count() > 200);
}

#[test]
fn a_report_that_is_oversized_or_trickles_is_malformed() {
    let summary = &fuzz_report::seeds()[0];
    assert_eq!(fuzz_report::exchange(&[], &fuzz_report::page(summary.len(), summary)).as_ref(), Ok(summary));
    for (length, bytes) in [((128 << 10) + 1, &[0; 1000][..]), (summary.len() - 1, summary), (5000, &[0])] {
        assert_eq!(fuzz_report::exchange(&[], &fuzz_report::page(length, bytes)), Err(Failure::Malformed), "{length}");
    }
}
