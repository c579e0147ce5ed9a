//! What a map waits for before it takes a dearer path, and what it has others wait for.

use super::*;
use crate::wire::{Ack, Acks, EtpRequest};

const SECOND: Duration = Duration::from_secs(1);

impl Dialogue {
    /// All neighbours give acknowledgements. Neighbour 2 has the best path to g-node 9, and 3 one that is not feasible.
    fn acknowledging() -> Self {
        let mut dialogue = Self::running(&[1, 2, 3]);
        for peer in 1..=3 {
            dialogue.hear_acks(peer, 0, None);
        }
        dialogue.hear(offer(2, path(&[9])));
        dialogue.hear(offer(3, path(&[5, 6, 9])));
        dialogue
    }

    fn hear_acks(&mut self, peer: u64, wanted: u32, given: Option<(u32, &[u32])>) -> Vec<Ack> {
        let ack = |(token, except): (u32, &[u32])| Ack {
            to: IdentityId(0),
            interface: peer as u16,
            token,
            except: except.iter().copied().map(top).collect(),
        };
        let acks = Acks { from: IdentityId(peer), wanted, given: Vec::from_iter(given.map(ack)) };
        self.tell(Input::Message(link(peer), Arc::new(Message::Acks(acks))));
        let said = self.wait(Duration::from_millis(25)).into_iter();
        said.flat_map(|it| if let MapOutput::Send(_, Message::Acks(acks)) = it { acks.given } else { Vec::new() })
            .collect()
    }
}

#[test]
fn a_dearer_path_waits_for_every_peer_that_may_route_through_us() {
    let mut dialogue = Dialogue::acknowledging();
    dialogue.hear(withdrawal(2, 9));
    // Neighbour 1 first answers with a token of our earlier run, and then for all but this g-node.
    let answers: [(u64, u32, &[u32]); 5] = [(2, 1, &[]), (3, 1, &[]), (1, 7, &[]), (1, 1, &[9]), (1, 1, &[8])];
    let costs = answers.map(|(peer, token, except)| {
        dialogue.wait(SECOND);
        dialogue.hear_acks(peer, 0, Some((token, except)));
        dialogue.cost_to(9)
    });
    assert_eq!(costs, [None, None, None, None, Some(400)]);
}

#[test]
fn a_silent_peer_is_waited_for_until_its_link_goes_or_for_20_s() {
    for is_given_up in [true, false] {
        let mut dialogue = Dialogue::acknowledging();
        dialogue.hear(withdrawal(2, 9));
        [2, 3].into_iter().for_each(|peer| drop(dialogue.hear_acks(peer, 0, Some((1, &[])))));
        dialogue.wait(19 * SECOND);
        assert_eq!(dialogue.cost_to(9), None);
        if is_given_up {
            dialogue.tell(Input::Arcs(link(1), quality(1, Cost::HOP), Vec::new()));
        }
        dialogue.wait(if is_given_up { SECOND / 10 } else { 2 * SECOND });
        assert_eq!(dialogue.cost_to(9), Some(400));
    }
}

#[test]
fn a_peer_that_still_has_our_traffic_is_answered_once_our_own_floor_is_above_it() {
    let mut dialogue = Dialogue::acknowledging();
    dialogue.hear(offer(2, path(&[4, 9])));
    let excepted = |acks: Vec<Ack>| Vec::from_iter(acks.into_iter().map(|ack| (ack.token, ack.except)));
    assert_eq!(excepted(dialogue.hear_acks(2, 5, None)), [(5, vec![top(9)])]);
    assert!(dialogue.map.report().routes.last().unwrap().paths[0].in_use);
    let answers = [1, 2, 3].map(|peer| excepted(dialogue.hear_acks(peer, 0, Some((1, &[])))));
    assert_eq!(answers, [vec![], vec![], vec![(5, vec![])]]);
}

#[test]
fn beside_an_older_peer_a_second_worsening_has_a_hold_down_of_its_own() {
    let mut dialogue = Dialogue::running(&[1, 2, 3]);
    for etp in [offer(2, path(&[9])), offer(3, path(&[5, 6, 7, 9])), offer(2, path(&[4, 9])), withdrawal(2, 9)] {
        dialogue.hear(etp);
    }
    let costs = [(); 2].map(|()| (dialogue.wait(LINK_ROUND_TRIP), dialogue.cost_to(9)).1);
    assert_eq!(costs, [None, Some(500)]);
}

#[test]
fn a_small_fall_of_a_far_cost_is_not_passed_on() {
    let mut dialogue = Dialogue::running(&[1, 2]);
    let is_told = [10_000, 9_800, 10_000, 10_100, 9_700].map(|cost| {
        dialogue.tell_etp(offer(2, Arc::new(Path { cost: Cost(cost), ..(*path(&[9])).clone() })));
        !dialogue.settle().is_empty()
    });
    assert_eq!(is_told, [true, false, false, true, true]);
}

#[test]
fn after_lost_frames_no_acknowledgement_counts_until_a_full_etp_has_come() {
    let mut dialogue = Dialogue::acknowledging();
    dialogue.hear(withdrawal(2, 9));
    let request = EtpRequest { from: IdentityId(1), to: IdentityId(0) };
    dialogue.tell(Input::Message(link(1), Arc::new(Message::EtpRequest(request))));
    let given = [1, 2, 3].map(|peer| dialogue.hear_acks(peer, 4, Some((1, &[]))).len());
    assert_eq!((given, dialogue.cost_to(9)), ([0, 1, 1], None));
    dialogue.full(1, &[]);
    assert_eq!(dialogue.cost_to(9), Some(400));
}
