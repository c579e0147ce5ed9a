//! When a map speaks.

use super::*;
use crate::{Pacing, parts::bases::REFRESH, wire::EtpRequest};

fn pacing(port: PortId, millis: u64, bandwidth: Option<u64>) -> Input {
    Input::Pacing(Pacing { port, lag: Duration::from_millis(millis), bandwidth })
}

/// How many milliseconds after an ETP from neighbour 2 the map tells neighbour 1. It has just sent that one news.
fn delay_of(etp: Etp, pacing: Input) -> u128 {
    let mut dialogue = Dialogue::running(&[1, 2]);
    dialogue.tell(pacing);
    // The node counts stay as they are, so that they cause no ETP.
    let empty = Path { summary: Summary { nodes: 0, ..summary(99) }, ..(*path(&[7])).clone() };
    dialogue.tell_etp(offer(2, Arc::new(empty)));
    dialogue.wait(Duration::from_secs(5));
    dialogue.tell_etp(etp);
    dialogue.settle().into_iter().find(|(port, ..)| *port == 1).unwrap().1
}

#[test]
fn news_is_batched_and_waits_for_lag_and_a_withdrawal_waits_less() {
    let delays = |port, lag| [offer(2, path(&[8])), withdrawal(2, 7)].map(|etp| delay_of(etp, pacing(port, lag, None)));
    assert_eq!(delays(PortId(1), 0), [20, 2]);
    assert_eq!(delays(PortId(1), 400), [400, 200]);
    assert_eq!(delays(PortId(2), 400), [20, 2]);
    assert_eq!(delays(LinkKey::LOCAL.port, 400), [220, 102]);
}

#[test]
fn routine_etps_take_half_of_a_narrow_link_and_urgent_ones_four_fifths() {
    // A byte takes a millisecond, and a short ETP with its headers has a little over 100.
    let [routine, urgent] =
        [offer(2, path(&[8])), withdrawal(2, 7)].map(|etp| delay_of(etp, pacing(PortId(1), 0, Some(8000))));
    assert!((110..200).contains(&urgent), "{urgent}");
    assert_eq!(5 * routine, 8 * urgent);
}

#[test]
fn after_a_pause_the_listeners_get_only_the_outcome() {
    let mut dialogue = Dialogue::running(&[1, 2]);
    dialogue.tell(pacing(PortId(1), 2000, None));
    for etp in [offer(2, path(&[7])), offer(2, path(&[8])), offer(2, path(&[9])), withdrawal(2, 8)] {
        dialogue.hear(etp);
    }
    let etps = dialogue.settle().into_iter().filter(|(port, ..)| *port == 1);
    let told = etps.map(|(.., etp)| (Vec::from_iter(etp.paths.iter().map(|path| path.hops[1].gnode)), etp.withdrawn));
    assert_eq!(Vec::from_iter(told), [(vec![top(9)], vec![])]);
}

#[test]
fn beside_a_slow_member_of_its_gnode_bootstrap_lasts_longer_but_not_for_ever() {
    for (peer, lag, end) in [(1, 0, 3000), (1, 200, 6400), (1, 5000, 20_000), (2, 200, 3000)] {
        let mut dialogue = Dialogue::with(&[peer]);
        dialogue.tell(pacing(link(peer).port, lag, None));
        assert_eq!(dialogue.settle()[0].1, end);
    }
}

#[test]
fn an_idle_map_sends_a_full_etp_in_each_period() {
    let mut dialogue = Dialogue::running(&[1]);
    for period in 0..8 {
        let wait = dialogue.map.deadline().unwrap() - dialogue.now;
        assert!(period == 0 || (REFRESH..REFRESH * 11 / 10).contains(&wait), "{wait:?}");
        assert!(dialogue.wait(wait - Duration::from_millis(1)).is_empty());
        let said = dialogue.wait(Duration::from_millis(1));
        assert!(matches!(&said[..], [MapOutput::Send(_, Message::Etp(etp))] if etp.full));
    }
}

#[test]
fn requests_for_a_full_etp_are_all_answered_but_after_a_burst_only_slowly() {
    let mut dialogue = Dialogue::running(&[1]);
    dialogue.wait(Duration::from_secs(10));
    let request = Arc::new(Message::EtpRequest(EtpRequest { from: IdentityId(1), to: IdentityId(0) }));
    let delays = [(); 24].map(|()| {
        dialogue.tell(Input::Message(link(1), request.clone()));
        dialogue.settle().into_iter().find(|(.., etp)| etp.full).unwrap().1
    });
    assert!(delays[..16].iter().all(|&delay| delay <= 20) && delays[20..].iter().all(|&it| it >= 250), "{delays:?}");
}

#[test]
fn an_offer_over_a_dead_arc_is_taken_once_the_notice_has_expired() {
    let mut dialogue = Dialogue::running(&[1, 2]);
    dialogue.hear(Etp { dead: vec![ArcId(6)], ..offer(2, path(&[6, 9])) });
    dialogue.wait(Duration::from_millis(2974));
    assert_eq!(dialogue.cost_to(9), None);
    dialogue.wait(Duration::from_millis(1));
    assert_eq!(dialogue.cost_to(9), Some(300));
}

#[test]
fn a_hold_down_lasts_longer_beside_a_slow_link_up_to_a_limit() {
    for (round_trip, hold_down) in [(0, 50), (200, 250), (5000, 800)] {
        let mut dialogue = Dialogue::running(&[1, 2, 3]);
        let quality = Quality { round_trip: Duration::from_millis(round_trip), ..quality(3, Cost::HOP) };
        let end = ArcEnd { id: IdentityId(3), address: address(3, 0), draining: false };
        dialogue.tell(Input::Arcs(link(3), quality, vec![end]));
        for etp in [offer(1, path(&[9])), offer(2, path(&[5, 6, 9])), withdrawal(1, 9)] {
            dialogue.hear(etp);
        }
        dialogue.wait(Duration::from_millis(hold_down - 1));
        assert_eq!(dialogue.cost_to(9), None);
        dialogue.wait(Duration::from_millis(1));
        assert_eq!(dialogue.cost_to(9), Some(400));
    }
}

#[test]
fn a_change_in_our_node_count_alone_is_told_once_a_second_at_most() {
    let mut dialogue = Dialogue::running(&[1, 2]);
    dialogue.wait(Duration::from_secs(5));
    let told = [5, 6].map(|node| {
        let hops = [Hop { gnode: Coordinate::new(0, node.into()), arc: ArcId(node) }].into();
        dialogue.tell_etp(offer(1, Arc::new(Path { hops, cost: Cost::HOP, summary: summary(99), proof: None })));
        Vec::from_iter(dialogue.settle().into_iter().map(|(port, delay, etp)| (port, delay, etp.own[0].1.nodes)))
    });
    assert_eq!(told, [[(2, 0, 3)], [(2, 1000, 4)]]);
}
