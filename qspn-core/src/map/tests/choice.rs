//! Which offers a map takes, and what it tells of them.

use super::*;
use crate::link::SUSPECT;

fn costing(cost: u32, gnodes: &[u32]) -> Arc<Path> {
    Arc::new(Path { cost: Cost(cost), ..(*path(gnodes)).clone() })
}

/// A path through nodes of our own g-node.
fn inner_path(cost: u32, nodes: &[u32]) -> Arc<Path> {
    let hops = nodes.iter().map(|&at| Hop { gnode: Coordinate::new(0, at.into()), arc: ArcId(at) }).collect();
    Arc::new(Path { hops, cost: Cost(cost), summary: summary(99), proof: None })
}

impl Dialogue {
    /// The ports that carry traffic for a g-node, each with its weight.
    fn shares(&self, gnode: Coordinate) -> Vec<(u32, u8)> {
        let route = self.map.report().routes.into_iter().find(|route| route.gnode == gnode).unwrap();
        let used = route.paths.iter().filter(|path| path.in_use);
        let mut shares = Vec::from_iter(used.map(|path| (path.next_hop.unwrap().port.0, path.weight)));
        shares.sort();
        shares
    }

    /// Adds node 0.n as neighbour n, with all that it offers.
    fn add_member(&mut self, peer: u64, link: LinkKey, cost: u32, paths: Vec<Arc<Path>>) {
        let end = ArcEnd { id: IdentityId(peer), address: address(0, peer as u32), draining: false };
        self.tell(Input::Arcs(link, quality(peer, Cost(cost)), vec![end]));
        let etp = Etp { own: vec![(0, summary(peer))], paths, ..Etp::new(IdentityId(peer), true) };
        self.tell(Input::Message(link, Arc::new(Message::Etp(etp))));
    }
}

#[test]
fn a_cost_is_advertised_anew_only_when_it_has_drifted_far_enough() {
    let mut dialogue = Dialogue::running(&[1, 2]);
    let told = [300, 325, 275, 326, 300].map(|cost| {
        dialogue.tell_etp(offer(2, costing(cost, &[9])));
        dialogue.settle().into_iter().flat_map(|(.., etp)| etp.paths).next().map(|path| path.cost.0)
    });
    assert_eq!(told, [Some(400), None, None, Some(426), Some(400)]);
}

#[test]
fn near_equal_paths_share_traffic_if_they_lead_to_the_same_holder() {
    let mut dialogue = Dialogue::running(&[1, 2, 3]);
    dialogue.hear(offer(2, costing(300, &[9])));
    let shared = [(326, 99), (325, 99), (326, 99), (310, 98), (310, 99)].map(|(cost, holder)| {
        dialogue.tell_etp(offer(3, Arc::new(Path { summary: summary(holder), ..(*costing(cost, &[9])).clone() })));
        dialogue.settle();
        dialogue.shares(top(9)).len()
    });
    assert_eq!(shared, [1, 2, 1, 1, 2]);
}

#[test]
fn of_too_many_equal_paths_those_that_overlap_least_are_used() {
    let mut dialogue = Dialogue::running(&[1, 2, 3, 4, 5, 6]);
    dialogue.tell_etp(offer(2, costing(299, &[10, 11, 9])));
    for (peer, gnodes) in [(3, [10, 11, 9]), (4, [12, 13, 9]), (5, [14, 15, 9]), (6, [10, 16, 9])] {
        dialogue.tell_etp(offer(peer, path(&gnodes)));
    }
    dialogue.settle();
    assert_eq!(dialogue.shares(top(9)), [(2, 1), (4, 1), (5, 1), (6, 1)]);
}

#[test]
fn inside_our_gnode_a_path_is_weighed_by_its_narrowest_link() {
    // Both first links have 100 Mbit/s. A link costs 100, and 1000 divided by its megabits.
    let cases = [
        (inner_path(220, &[5, 9]), [1, 1]),
        (inner_path(250, &[5, 9]), [4, 1]),
        (inner_path(230, &[5, 9]), [2, 1]),
        (inner_path(290, &[5, 9]), [8, 1]),
        // Too narrow, possibly lossy, and longer.
        (inner_path(301, &[5, 9]), [1, 0]),
        (inner_path(330, &[5, 9]), [1, 0]),
        (inner_path(300, &[5, 6, 9]), [1, 0]),
    ];
    for (second, [wide, narrow]) in cases {
        let (mut dialogue, cost) = (Dialogue::with(&[]), second.cost);
        let mut best = inner_path(220, &[4, 9]);
        Arc::make_mut(&mut best).hops[1].arc = ArcId(49);
        for (peer, path) in [(1, best), (2, second)] {
            dialogue.add_member(peer, link(peer), 110, vec![path]);
            dialogue.tell(Input::Bandwidth(link(peer), Some(100_000_000)));
        }
        dialogue.settle();
        let expected = Vec::from_iter([(1, wide), (2, narrow)].into_iter().filter(|&(_, weight)| weight > 0));
        assert_eq!(dialogue.shares(Coordinate::new(0, 9.into())), expected, "at {cost:?}");
    }
}

#[test]
fn two_holders_of_a_position_are_shown_as_rivals_while_both_have_real_members() {
    let mut dialogue = Dialogue::running(&[1, 2, 3]);
    dialogue.hear(offer(2, path(&[9])));
    let rivals = [(98, 1), (100, 1), (100, 0), (98, 1), (99, 1)].map(|(holder, nodes)| {
        let summary = Summary { nodes, ..summary(holder) };
        let said = dialogue.hear(offer(3, Arc::new(Path { summary, ..(*path(&[7, 8, 9])).clone() })));
        let Some(MapOutput::View(View { changes, .. })) = said.last() else { panic!("no view for {summary:?}") };
        let rivalry = changes[0].1.as_ref().unwrap().rivalry.as_ref();
        rivalry.map(|it| [it.winner, it.loser].map(|(via, holder)| (via.id.0, holder.0)))
    });
    assert_eq!(rivals, [Some([(3, 98), (2, 99)]), Some([(2, 99), (3, 100)]), None, Some([(3, 98), (2, 99)]), None]);
}

#[test]
fn a_link_that_goes_or_turns_suspect_is_named_dead_and_one_that_only_gets_dearer_is_not() {
    for (cost, is_dead) in [(None, true), (Some(SUSPECT), true), (Some(Cost(SUSPECT.0 - 1)), false)] {
        let mut dialogue = Dialogue::running(&[1, 2]);
        dialogue.tell_etp(offer(2, path(&[9])));
        let arc = dialogue.settle()[0].2.paths[0].hops[0].arc;
        match cost {
            Some(cost) => dialogue.set_link(2, cost, None),
            None => dialogue.tell(Input::Arcs(link(2), quality(2, Cost::HOP), Vec::new())),
        }
        assert_eq!(dialogue.settle()[0].2.dead, Vec::from_iter(is_dead.then_some(arc)));
    }
}

#[test]
fn a_draining_peer_carries_only_what_has_no_other_path() {
    let mut dialogue = Dialogue::running(&[1, 2]);
    dialogue.full(1, &[&[5, 6, 9]]);
    dialogue.full(2, &[&[8], &[9]]);
    let end = ArcEnd { id: IdentityId(2), address: address(2, 0), draining: true };
    dialogue.tell(Input::Arcs(link(2), quality(2, Cost::HOP), vec![end]));
    dialogue.settle();
    assert_eq!([8, 9].map(|position| dialogue.shares(top(position))), [[(2, 1)], [(1, 1)]]);
}

#[test]
fn a_partial_etp_counts_only_after_a_full_one_that_names_the_peers_gnode() {
    let mut dialogue = Dialogue::running(&[1]);
    dialogue.set_link(2, Cost::HOP, None);
    dialogue.hear(offer(2, path(&[7])));
    dialogue.hear(Etp { full: true, ..offer(2, path(&[8])) });
    assert_eq!([7, 8].map(|position| dialogue.cost_to(position)), [None, None]);
    dialogue.full(2, &[]);
    dialogue.hear(offer(2, path(&[7])));
    assert_eq!(dialogue.cost_to(7), Some(200));
}

#[test]
fn only_offers_below_our_own_cost_are_reported_and_each_change_once() {
    let mut dialogue = Dialogue::running(&[1, 2, 3, 4]);
    dialogue.hear(offer(2, path(&[9])));
    assert!(dialogue.map.take_offers().is_empty());
    dialogue.tell(Input::ReportOffers);
    assert_eq!(dialogue.map.take_offers().len(), 5);
    dialogue.tell_etp(offer(1, costing(200, &[9])));
    dialogue.tell_etp(offer(3, costing(199, &[9])));
    dialogue.hear(Etp { dead: vec![ArcId(6)], ..offer(4, costing(150, &[6, 9])) });
    let [GnodeOffers { cost, offers, .. }] = &dialogue.map.take_offers()[..] else { panic!("one g-node has changed") };
    let found = Vec::from_iter(offers.iter().map(|it| (it.peer.0, it.total.0, it.weight, it.is_usable)));
    assert_eq!((cost.0, found), (200, vec![(2, 200, 1, true), (3, 299, 0, true), (4, 250, 0, false)]));
    assert!(dialogue.map.take_offers().is_empty());
    let suspect = FeasibleOffer { total: offers[0].total + SUSPECT, ..offers[0] };
    assert_eq!([offers[0], suspect].map(|it| it.lasting_total()), [Cost(200); 2]);
}

#[test]
fn paths_through_a_hub_are_withheld_while_the_listeners_have_links_to_it() {
    let shared = |peer| LinkKey { port: PortId(1), peer: Sender(peer) };
    let leaves = |etps: Vec<(u32, u128, Etp)>| {
        etps.into_iter().flat_map(|(.., etp)| etp.paths).filter(|path| path.hops.len() == 2).count()
    };
    for (spokes, cost_to_hub, is_withheld) in [(32, 100, true), (31, 100, false), (32, 101, false)] {
        let mut dialogue = Dialogue::with(&[]);
        let hub_paths = (0..spokes).map(|spoke| inner_path(100, &[10 + spoke])).collect();
        dialogue.add_member(1, shared(1), 100, hub_paths);
        let to_hub = Path { summary: summary(1), ..(*inner_path(cost_to_hub, &[1])).clone() };
        dialogue.add_member(2, shared(2), 100, vec![Arc::new(to_hub)]);
        let at_first = leaves(dialogue.settle());
        let loss = Etp { withdrawn: vec![Coordinate::new(0, 1.into())], ..Etp::new(IdentityId(2), false) };
        dialogue.tell(Input::Message(shared(2), Arc::new(Message::Etp(loss))));
        let all = spokes as usize;
        assert_eq!((at_first, leaves(dialogue.settle())), if is_withheld { (0, all) } else { (all, 0) });
    }
}

#[test]
fn in_a_hold_down_only_an_offer_below_our_old_cost_is_used() {
    for (cost, expected) in [(199, Some(299)), (200, None)] {
        let mut dialogue = Dialogue::running(&[1, 2]);
        for etp in [offer(1, path(&[9])), offer(2, costing(cost, &[9])), withdrawal(1, 9)] {
            dialogue.hear(etp);
        }
        assert_eq!(dialogue.cost_to(9), expected);
    }
}

#[test]
fn over_cheap_links_we_still_advertise_more_than_each_next_hop() {
    let mut dialogue = Dialogue::running(&[1, 2, 3]);
    [2, 3].into_iter().for_each(|peer| dialogue.set_link(peer, Cost(10), None));
    dialogue.hear(offer(2, costing(300, &[9])));
    let shared = [309, 310].map(|cost| {
        dialogue.tell_etp(offer(3, costing(cost, &[9])));
        dialogue.settle();
        dialogue.shares(top(9)).len()
    });
    assert_eq!(shared, [2, 1]);
    dialogue.hear(withdrawal(3, 9));
    let told = [309, 310].map(|cost| {
        dialogue.tell_etp(offer(2, costing(cost, &[9])));
        dialogue.settle().into_iter().flat_map(|(.., etp)| etp.paths).next().map(|path| path.cost.0)
    });
    assert_eq!(told, [None, Some(320)]);
}

#[test]
fn a_slower_neighbour_on_the_same_radio_gets_no_share() {
    for (port, sharers) in [(1, 1), (2, 2)] {
        let mut dialogue = Dialogue::with(&[]);
        let slower = LinkKey { port: PortId(port), peer: Sender(2) };
        for (peer, link, cost, bits) in [(1, link(1), 110, 100_000_000), (2, slower, 140, 25_000_000)] {
            dialogue.add_member(peer, link, cost, vec![path(&[9])]);
            dialogue.tell(Input::Bandwidth(link, Some(bits)));
        }
        dialogue.settle();
        assert_eq!(dialogue.shares(top(9)).len(), sharers);
    }
}

#[test]
fn each_hop_of_an_offer_counts_as_memory() {
    let mut dialogue = Dialogue::running(&[1]);
    let [short, long] = [path(&[9]), path(&[5, 6, 7, 9])].map(|path| {
        dialogue.hear(offer(1, path));
        dialogue.map.memory()
    });
    assert_eq!(long - short, 3 * size_of::<Hop>());
}
