//! Signed paths, on virtual time.

use ntkd_hostile::{Lan, plan};
use qspn_core::{PortId, wire::Keyring};
use qspn_hier::Scheme;

use crate::forge::*;

const SCHEMES: &[Scheme] = &[
    Scheme::Ed25519,
    #[cfg(feature = "bls")]
    Scheme::Bls,
];

fn booted(scheme: Option<Scheme>, layout: GnodeLayout) -> Lan {
    let mut lan = Lan::new(plan(LEVELS).signed(scheme), &Keyring::default(), &layout.places(), LINKS);
    lan.run(10.0);
    assert!((0..8).all(|node| lan.nodes[node].main().address == layout.address(node)));
    lan
}

/// Says whether the lie changed any node's routes, and whether the victim counted it. Then takes it back.
fn outcome(lan: &mut Lan, layout: GnodeLayout, lie: Lie) -> (bool, bool) {
    let truth = layout.truth(&lan.nodes[LIAR]).unwrap();
    if lie == Lie::StaleEntry {
        lan.nodes[SIGNER].port(PortId(3), DEARER);
        lan.run(5.0);
    }
    let unproved = |lan: &Lan| lan.nodes[VICTIM].report().unproved;
    let (changes, counted) = (lan.route_changes(), unproved(lan));
    lie.tell(&mut lan.nodes[LIAR], layout, &truth);
    lan.run(5.0);
    let outcome = (lan.route_changes() != changes, unproved(lan) > counted);
    let truth = layout.truth(&lan.nodes[LIAR]).unwrap_or(truth);
    offer(&mut lan.nodes[LIAR], truth);
    lan.run(5.0);
    outcome
}

#[test]
fn every_forgery_works_in_an_unsigned_mesh() {
    for layout in GnodeLayout::ALL {
        let mut lan = booted(None, layout);
        for lie in REFUSED {
            assert_eq!(outcome(&mut lan, layout, lie), (true, false), "{layout:?} {lie:?}");
        }
    }
}

#[test]
fn no_forgery_changes_a_route() {
    for (&scheme, layout) in SCHEMES.iter().flat_map(|scheme| GnodeLayout::ALL.map(|layout| (scheme, layout))) {
        let mut lan = booted(Some(scheme), layout);
        for lie in REFUSED {
            assert_eq!(outcome(&mut lan, layout, lie), (false, true), "{scheme} {layout:?} {lie:?}");
        }
    }
}

/// This also shows that the liar's own signatures in the other lies are sound.
#[test]
fn a_member_is_believed_about_its_own_link() {
    for (&scheme, layout) in SCHEMES.iter().flat_map(|scheme| GnodeLayout::ALL.map(|layout| (scheme, layout))) {
        let mut lan = booted(Some(scheme), layout);
        assert_eq!(outcome(&mut lan, layout, Lie::OwnCost), (true, false), "{scheme} {layout:?}");
    }
}

/// A weakness that docs/reference/security.md states. Whoever closes it has that page to change.
#[test]
fn nothing_ties_a_position_to_a_key() {
    for layout in GnodeLayout::ALL {
        let mut lan = booted(Some(Scheme::Ed25519), layout);
        assert_eq!(outcome(&mut lan, layout, Lie::Impostor), (true, false), "{layout:?}");
    }
}

#[test]
fn nothing_is_verified_twice() {
    for &scheme in SCHEMES {
        let mut lan = booted(Some(scheme), GnodeLayout::Border);
        let checked = |lan: &Lan| Vec::from_iter(lan.nodes.iter().map(|node| node.map().signatures_checked));
        let (before, heard) = (checked(&lan), lan.nodes[VICTIM].heard.len());
        assert!(!before.contains(&0));
        lan.run(700.0);
        assert!(lan.nodes[VICTIM].heard.len() > heard, "the periodic update has not come");
        assert_eq!(checked(&lan), before, "{scheme}");

        outcome(&mut lan, GnodeLayout::Border, Lie::ForgedHop);
        let once = checked(&lan);
        assert!(once[VICTIM] > before[VICTIM]);
        assert_eq!(outcome(&mut lan, GnodeLayout::Border, Lie::ForgedHop), (false, true));
        assert_eq!(checked(&lan), once, "{scheme}");
    }
}
