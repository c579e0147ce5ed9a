//! Single duties of an identity, driven by scripts.

use std::time::Duration;

use fastrand::Rng;
use qspn_core::{
    Time,
    wire::{Answer, BridgeEnd, BridgeOffer, Construction, Echo, Grant},
};
use qspn_hier::{Address, Cost, Fingerprint, IdentityId, Plan, Summary};

use super::{
    allocator::PositionAllocator,
    arbiter::BridgeArbiter,
    context::{IdentityContext, SURVEY_TIMEOUT, Shared, Task},
    neighbourhood::Neighbourhood,
    relay::Asker,
};
use crate::{notice::Origin, settings::Settings};

fn summary(id: u64) -> Summary {
    Summary { fingerprint: Fingerprint { eldership: 1, id: IdentityId(id) }, nodes: 1 }
}

/// Runs a script for an identity that has no peers, and so is the eldest of all its g-nodes.
fn alone(script: impl FnOnce(&mut IdentityContext)) {
    let plan = Plan::default();
    let address = Address::from_fn(plan.depth(), |_| 1.into());
    let mut neighbourhood = Neighbourhood::new(&Settings::new(plan), IdentityId(1), address, false);
    neighbourhood.set_own(vec![summary(1); usize::from(plan.depth()) + 1]);
    let mut shared = Shared { neighbourhood, rng: Rng::with_seed(1), is_leaving: false, lag: Duration::ZERO };
    script(&mut IdentityContext::new(Time::ZERO, &mut shared, &mut |_| {}));
}

fn at(millis: u64) -> Time {
    Time::ZERO + Duration::from_millis(millis)
}

fn allocator(cx: &IdentityContext, origin: Origin) -> PositionAllocator {
    let mut allocator = PositionAllocator::new(&cx.neighbourhood.plan, origin, None);
    allocator.note_eldership(cx.now, cx.neighbourhood, &[]);
    allocator
}

fn grant(answer: Answer) -> Option<Grant> {
    if let Answer::Granted(grant) = answer { Some(grant) } else { None }
}

#[test]
fn no_position_is_booked_twice_until_its_holder_has_failed_to_show_up() {
    alone(|cx| {
        let mut allocator = allocator(cx, Origin::Founded);
        let others = cx.neighbourhood.plan.capacity(0) as usize - 1;
        let grants = Vec::from_iter(std::iter::from_fn(|| grant(allocator.book(cx, 1, 0, true))).take(2 * others));
        assert_eq!(grants.len(), others);
        for (index, grant) in grants.iter().enumerate() {
            assert_eq!(cx.neighbourhood.address.divergence(&grant.place), Some(0));
            assert!(grants[..index].iter().all(|old| old.place != grant.place && old.eldership < grant.eldership));
        }
        assert_eq!(allocator.deadline(cx.lag), Some(at(3000)));
        let free = [2999, 3000].map(|millis| {
            allocator.expire(at(millis), cx.lag);
            allocator.free(cx.neighbourhood, 0) as usize
        });
        assert_eq!(free, [0, others]);
    });
}

#[test]
fn a_new_eldest_waits_for_what_its_predecessor_has_booked() {
    for (origin, pause) in [(Origin::Migrated, 300), (Origin::Resumed, 1500)] {
        alone(|cx| {
            let mut allocator = allocator(cx, origin);
            cx.now = at(pause - 1);
            assert!(matches!(allocator.book(cx, 1, 0, true), Answer::Busy(_)));
            cx.now = at(pause);
            assert!(grant(allocator.book(cx, 1, 0, true)).is_some());
        });
    }
}

#[test]
fn after_a_gnode_is_booked_for_several_newcomers_the_next_one_waits() {
    alone(|cx| {
        let mut allocator = allocator(cx, Origin::Founded);
        let granted = [(0, true), (0, false), (99, true), (100, true)].map(|(millis, is_alone)| {
            cx.now = at(millis);
            grant(allocator.book(cx, 1, 1, is_alone)).is_some()
        });
        assert_eq!(granted, [true, true, false, true]);
    });
}

/// The offer's token is its cost.
fn offer(arbiter: &mut BridgeArbiter, cx: &mut IdentityContext, cost: u32) -> bool {
    let offer = BridgeOffer { rival: summary(2), cost: Cost(cost), work: Construction { millis: 0 } };
    arbiter.take_offer(cx, 1, offer, Asker::Ourselves, cost.into())
}

#[test]
fn the_cheapest_bridge_is_agreed_to_unless_the_survey_meets_the_rival() {
    for (met, due) in [(Some(false), Some(at(50))), (Some(true), None), (None, Some(Time::ZERO + SURVEY_TIMEOUT))] {
        alone(|cx| {
            let mut arbiter = BridgeArbiter::new();
            assert_eq!([300, 200, 400].map(|cost| offer(&mut arbiter, cx, cost)), [true; 3]);
            let Some(Task::Survey { token, .. }) = cx.tasks.pop_front() else { panic!("no survey was started") };
            if let Some(met) = met {
                assert!(arbiter.surveyed(token, Echo { met, ..Echo::default() }));
            }
            assert_eq!(arbiter.deadline(), due);
            cx.now = due.unwrap_or(at(10_000));
            arbiter.wake(cx);
            assert_eq!(cx.tasks.len(), usize::from(due.is_some()));
            assert!(cx.tasks.iter().all(|it| matches!(it, Task::Answered { token: 200, answer: Answer::Agreed(_) })));
        });
    }
}

#[test]
fn after_a_bridge_has_ended_its_gnode_gets_no_other_for_a_while() {
    alone(|cx| {
        let (mut arbiter, end) = (BridgeArbiter::new(), BridgeEnd { address: cx.neighbourhood.address, highest: 1 });
        // The second is a copy, which does not lengthen the ban.
        for millis in [0, 10_000] {
            cx.now = at(millis);
            arbiter.spread_end(cx, None, 7, end);
        }
        let taken = [29_999, 30_000].map(|millis| {
            cx.now = at(millis);
            arbiter.wake(cx);
            offer(&mut arbiter, cx, 100)
        });
        assert_eq!(taken, [false, true]);
    });
}

#[test]
fn another_try_gets_the_same_position_unless_that_has_had_a_holder() {
    alone(|cx| {
        let mut allocator = allocator(cx, Origin::Founded);
        let first = grant(allocator.book(cx, 1, 0, true)).unwrap();
        let again = |allocator: &mut PositionAllocator, millis, token| {
            allocator.expire(at(millis), Duration::ZERO);
            allocator.repeat(at(millis), token, 0).and_then(grant)
        };
        let tries = [(1000, 2), (1000, 5 << 32 | 1), (4000, 6 << 32 | 1)];
        assert_eq!(tries.map(|(millis, token)| again(&mut allocator, millis, token)), [None, Some(first), Some(first)]);
        allocator.note_held(at(4100), first.place.coordinate(0));
        allocator.note_vacated(at(4200), first.place.coordinate(0));
        assert_eq!(again(&mut allocator, 4200, 1), None);
    });
}
