//! Records that are forged, replayed or too many.

use ntkd_hostile::names::LoneRouter;
use qspn_names::{ClaimState, MAX_RECORDS, NameInput, NameKey, NameNotice, Resolution};

/// The number of the router that the name is kept for.
fn owner(holder: &mut LoneRouter, name: &str) -> Option<u8> {
    match holder.resolve(name) {
        Resolution::Reserved(owner) => Some((0..9).find(|&it| NameKey::new([it; 32]).id() == owner.key).unwrap()),
        Resolution::Free => None,
        other => panic!("{other:?}"),
    }
}

#[test]
fn no_record_with_a_byte_changed_is_kept() {
    let (sound, mut holder) = (LoneRouter::new(1, 1).claim(&["roof"]), LoneRouter::new(2, 2));
    // The last byte is the time since the signing, which is not signed.
    for index in 0..sound.len() - 1 {
        let mut forged = sound.clone();
        forged[index] ^= 1;
        holder.ask("roof", &forged);
        holder.run(1);
    }
    holder.ask("attic", &sound);
    assert_eq!((owner(&mut holder, "roof"), owner(&mut holder, "attic")), (None, None));
    assert!(holder.report().forged > 300);
    holder.ask("roof", &sound);
    assert_eq!(owner(&mut holder, "roof"), Some(1));
}

#[test]
fn a_replayed_record_neither_prolongs_a_claim_nor_brings_it_back() {
    let (mut first, mut holder) = (LoneRouter::new(1, 1), LoneRouter::new(2, 2));
    let (roof, attic) = (first.claim(&["roof"]), first.claim(&["roof", "attic"]));
    let release = first.claim(&["roof"]);
    for record in [&attic, &release, &attic] {
        holder.ask("attic", record);
    }
    for seconds in (0..120).step_by(10) {
        holder.ask("roof", &roof);
        assert_eq!((owner(&mut holder, "roof"), owner(&mut holder, "attic")), ((seconds < 90).then_some(1), None));
        holder.run(2);
    }
}

#[test]
fn the_replayed_record_of_an_older_claim_displaces_nobody() {
    let (mut first, mut second) = (LoneRouter::new(1, 1), LoneRouter::new(2, 2));
    first.claim(&["roof"]);
    first.run(1000);
    first.claim(&[]);
    second.claim(&["roof"]);
    for recorded in first.tape.iter().rev().take(30) {
        second.ask("roof", recorded);
        second.run(1);
        assert_eq!(second.state(), ClaimState::Held);
    }
    assert_eq!(second.report().records.len(), 1);
}

#[test]
fn a_full_holder_keeps_what_it_has_and_calls_no_name_free() {
    let mut holder = LoneRouter::new(2, 2);
    for number in 0..MAX_RECORDS + 10 {
        let name = format!("host{number}");
        holder.ask(&name, &LoneRouter::new(1, 1).claim(&[&name]));
        holder.run(u64::from(number % 50 == 0));
    }
    assert_eq!((holder.report().records.len(), owner(&mut holder, "host0")), (MAX_RECORDS, Some(1)));
    assert_eq!(holder.resolve(&format!("host{MAX_RECORDS}")), Resolution::NoAnswer);
}

fn take_stored(router: &mut LoneRouter) -> Vec<Vec<u8>> {
    router
        .notices
        .drain(..)
        .filter_map(|it| if let NameNotice::Store(bytes) = it { Some(bytes) } else { None })
        .collect()
}

#[test]
fn a_rivals_renewals_cost_the_loser_no_write() {
    let (mut winner, mut loser) = (LoneRouter::new(1, 1), LoneRouter::new(2, 2));
    loser.ask("roof", &winner.claim(&["roof"]));
    loser.run(5);
    loser.claim(&["roof"]);
    for _ in 0..100 {
        winner.tape.clear();
        winner.run(10);
        loser.ask("roof", &winner.tape[0]);
        loser.run(10);
    }
    assert!(matches!(loser.state(), ClaimState::Lost(_)));
    let [stored] = &take_stored(&mut loser)[..] else { panic!("not one write") };
    assert!(NameInput::can_restore(stored));
    assert!((0..stored.len()).all(|length| !NameInput::can_restore(&stored[..length])));

    // The winner falls silent, and the name is ours.
    loser.run(200);
    assert_eq!((loser.state(), take_stored(&mut loser)), (ClaimState::Held, vec![Vec::new()]));
}
