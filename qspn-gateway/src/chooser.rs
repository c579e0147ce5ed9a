//! A router's own choice of gateway, for its host and its LANs.
//!
//! On the plain way the relays choose. To choose for itself, or to keep connections where they began, a router sends its
//! packets to the gateway through a tunnel. Traffic moves only to a tunnel that has answered a check.

use std::time::Duration;

use qspn_core::{
    Time,
    parts::{
        Timer,
        bases::{HELLO_INTERVAL, LINK_ROUND_TRIP, LONGEST_ROUND_TRIP, MESH_ROUND_TRIP, MESSAGE_LIFE},
    },
    wire::SystemId,
};
use qspn_hier::Cost;

use crate::{messages::View, wire::Gateway};

pub const MAX_TUNNELS: usize = 8;
/// A gateway that has left the view stays the choice for this long, since most return with a repair.
const REPAIR: Duration = MESH_ROUND_TRIP;
/// Its connections wait for this long, since it may be restarting.
const ABSENCE: Duration = LONGEST_ROUND_TRIP;
/// The waits for the answers to so many checks in a row, after which a tunnel counts as silent.
const WAITS: [Duration; 6] = {
    let (short, long) = (LINK_ROUND_TRIP, HELLO_INTERVAL);
    [short, short.saturating_mul(4), short.saturating_mul(8), long, long, long]
};
/// Between two checks of a tunnel that works, and of one that is silent.
const GAPS: [Duration; 2] = [MESSAGE_LIFE, Duration::from_secs(5)];

/// The operator's settings. The words are names or ids.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Wishes {
    pub keeps_connections: bool,
    pub prefer: Vec<String>,
    pub avoid: Vec<String>,
}

/// For new connections in one family.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Exit {
    #[default]
    Plain,
    Tunnel(usize),
    /// The plain way may end at a gateway that is avoided, and there is no other.
    Blocked,
}

/// What becomes of a gateway in one family.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    InUse,
    /// For the connections that began there.
    Kept,
    Standby,
    Avoided,
    NoUplink,
    /// It would be the choice, but ends no tunnels, and the plain way leads elsewhere.
    NoTunnel,
    TunnelSilent,
}

#[derive(Clone, Copy, Default)]
struct Check {
    /// `None` until it is known.
    works: Option<bool>,
    unanswered: usize,
    /// Set while the tunnel is the choice, or would be.
    next: Timer,
}

struct Tunnel {
    key: u64,
    /// For each family: until when its connections stay.
    kept_until: [Option<Time>; 2],
    checks: [Check; 2],
}

#[derive(Default)]
pub struct Chooser {
    wishes: Wishes,
    view: View,
    /// Those that have just left the view, and when.
    vanished: Vec<(Gateway, Time)>,
    tunnels: [Option<Tunnel>; MAX_TUNNELS],
    exits: [Exit; 2],
    /// For each family: the slot that an earlier daemon had chosen, and until when its gateway is waited for.
    inherited: [Option<(usize, Time)>; 2],
    /// For each family, the gateways that were passed over, or are in use.
    standings: [Vec<(SystemId, Standing)>; 2],
}

/// The 40 bits of a gateway's id that the kernel keeps of its tunnel, as a hardware address.
pub fn key_of(id: SystemId) -> u64 {
    id.0 & 0xff_ffff_ffff
}

impl Chooser {
    /// Goes on from an earlier daemon, whose connections are still marked with this slot.
    pub fn inherit(&mut self, now: Time, slot: usize, key: u64) {
        if let Some(tunnel) = self.tunnels.get_mut(slot) {
            *tunnel = Some(Tunnel { key, kept_until: [Some(now + ABSENCE); 2], checks: Default::default() });
        }
    }

    /// That daemon's choice stands until its gateway is in view again, since gateways come into view one by one.
    pub fn inherit_exit(&mut self, now: Time, family: usize, slot: usize) {
        if self.tunnels.get(slot).is_some_and(Option::is_some) {
            self.inherited[family] = Some((slot, now + 2 * REPAIR));
        }
    }

    pub fn set_wishes(&mut self, now: Time, wishes: Wishes) {
        self.wishes = wishes;
        self.choose(now);
    }

    pub fn set_view(&mut self, now: Time, view: View) {
        // Until now they were there.
        self.choose(now);
        let old = std::mem::replace(&mut self.view, view);
        self.vanished.extend(old.gateways.into_iter().map(|gateway| (gateway, now)));
        self.vanished.retain(|(gone, _)| self.view.gateways.iter().all(|it| it.id != gone.id));
        self.choose(now);
    }

    pub fn view(&self) -> &View {
        &self.view
    }

    pub fn exits(&self) -> [Exit; 2] {
        self.exits
    }

    /// The key of each slot that a family's routes have to lead to.
    pub fn open(&self, family: usize) -> impl Iterator<Item = (usize, u64)> {
        let is_open = move |it: &&Tunnel| it.kept_until[family].is_some() || it.checks[family].next.is_set();
        self.tunnels.iter().enumerate().filter_map(move |(slot, it)| Some((slot, it.as_ref().filter(is_open)?.key)))
    }

    pub fn gateway(&self, slot: usize) -> Option<&Gateway> {
        let key = self.tunnels.get(slot)?.as_ref()?.key;
        self.gateways().find(|it| key_of(it.id) == key)
    }

    fn gateways(&self) -> impl Iterator<Item = &Gateway> {
        self.view.gateways.iter().chain(self.vanished.iter().map(|it| &it.0))
    }

    /// The place of its word in `prefer`.
    pub fn preference(&self, gateway: &Gateway) -> Option<usize> {
        self.wishes.prefer.iter().position(|word| gateway.is_called(word))
    }

    fn is_avoided(&self, gateway: &Gateway) -> bool {
        self.wishes.avoid.iter().any(|word| gateway.is_called(word))
    }

    pub fn standing(&self, gateway: &Gateway, family: usize) -> Standing {
        let known = self.standings[family].iter().find(|it| it.0 == gateway.id);
        match known {
            Some(&(_, standing)) => standing,
            None if self.is_avoided(gateway) => Standing::Avoided,
            None if !gateway.shares[family] => Standing::NoUplink,
            None if self.open(family).any(|(_, key)| key == key_of(gateway.id)) => Standing::Kept,
            None => Standing::Standby,
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        let of_tunnel = |it: &Tunnel| {
            let is_absent = self.view.gateways.iter().all(|gateway| key_of(gateway.id) != it.key);
            let expiries = it.kept_until.into_iter().flatten().filter(|_| is_absent);
            it.checks.iter().filter_map(|check| check.next.deadline()).chain(expiries).min()
        };
        let waits = self.vanished.iter().map(|it| it.1 + REPAIR).chain(self.inherited.iter().flatten().map(|it| it.1));
        self.tunnels.iter().flatten().filter_map(of_tunnel).chain(waits).min()
    }

    /// Gives the slots and families to send a check through. `has_answered` tells of the checks before.
    pub fn wake(&mut self, now: Time, has_answered: &mut dyn FnMut(usize, usize) -> bool) -> Vec<(usize, usize)> {
        let mut due = Vec::new();
        for (slot, tunnel) in self.tunnels.iter_mut().enumerate().filter_map(|(slot, it)| Some((slot, it.as_mut()?))) {
            for (family, check) in tunnel.checks.iter_mut().enumerate() {
                if !check.next.fire(now) {
                    continue;
                }
                // An answer that has waited through a gap says nothing of now.
                let is_answered = has_answered(slot, family) && check.unanswered > 0;
                let wait = WAITS.get(check.unanswered).filter(|_| !is_answered);
                if wait.is_some() {
                    due.push((slot, family));
                    check.unanswered += 1;
                } else {
                    (check.works, check.unanswered) = (Some(is_answered), 0);
                }
                check.next.set(now + *wait.unwrap_or(&GAPS[usize::from(!is_answered)]));
            }
        }
        self.choose(now);
        due
    }

    fn choose(&mut self, now: Time) {
        self.vanished.retain(|it| now < it.1 + REPAIR);
        for family in 0..2 {
            self.review_kept(now, family);
            self.choose_for(now, family);
        }
        for tunnel in &mut self.tunnels {
            tunnel.take_if(|it| it.kept_until == [None; 2] && it.checks.iter().all(|check| !check.next.is_set()));
        }
    }

    /// Connections stay with a gateway while it has its line, unless that is a backup and another has come back.
    fn review_kept(&mut self, now: Time, family: usize) {
        let has_better = self.view.plain[family].is_some_and(|offer| offer.distance.rank == 0);
        for slot in 0..MAX_TUNNELS {
            let may_keep = |it: &Gateway| {
                it.shares[family]
                    && it.terms.ends_tunnels
                    && !self.is_avoided(it)
                    && !(it.terms.is_backup && has_better)
            };
            let Some(key) = self.tunnels[slot].as_ref().map(|it| it.key) else { continue };
            let lives = self.view.gateways.iter().find(|it| key_of(it.id) == key).map(may_keep);
            let Some(Tunnel { kept_until, .. }) = &mut self.tunnels[slot] else { continue };
            kept_until[family] = match lives {
                _ if !self.wishes.keeps_connections => None,
                Some(lives) => kept_until[family].filter(|_| lives).map(|_| now + ABSENCE),
                None => kept_until[family].filter(|&until| now < until),
            };
        }
    }

    /// The gateways that may be used, the best first. The owner's word comes before the user's.
    fn ranked(&self, family: usize) -> Vec<Gateway> {
        let plain = self.view.plain[family].map(|offer| offer.id);
        let current =
            if let Exit::Tunnel(slot) = self.exits[family] { self.gateway(slot).map(|it| it.id) } else { None };
        let mut all = Vec::from_iter(self.gateways().filter(|it| it.shares[family] && !self.is_avoided(it)).cloned());
        tiny_sort::unstable::sort_by_key(&mut all, |it| {
            // A change breaks connections, so another has to be far cheaper.
            let cost = if Some(it.id) == current { it.cost.0 } else { (it.cost + Cost(it.cost.0 / 4) + Cost(200)).0 };
            (it.terms.rank(), self.preference(it).unwrap_or(usize::MAX), Some(it.id) != plain, cost)
        });
        all
    }

    fn choose_for(&mut self, now: Time, family: usize) {
        let Wishes { keeps_connections, ref prefer, ref avoid } = self.wishes;
        let is_free = self.view.is_own[family] || (!keeps_connections && prefer.is_empty() && avoid.is_empty());
        let (has_avoid, plain) = (!avoid.is_empty(), self.view.plain[family].map(|offer| offer.id));
        let ranked = if is_free { Vec::new() } else { self.ranked(family) };
        // With gateways to avoid, the plain way has to be known to end at another.
        let may_be_plain = is_free || !has_avoid || ranked.iter().any(|it| Some(it.id) == plain);
        let (mut standings, mut checked, mut exit) = (Vec::new(), Vec::new(), None);
        for gateway in &ranked {
            let is_plain = Some(gateway.id) == plain;
            let is_wanted = keeps_connections || has_avoid || self.preference(gateway).is_some();
            let slot = if gateway.terms.ends_tunnels && is_wanted { self.slot_for(gateway.id) } else { None };
            checked.extend(slot);
            match slot.and_then(|slot| Some((slot, self.tunnels[slot].as_ref()?.checks[family].works))) {
                Some((slot, Some(true))) => exit = Some(Exit::Tunnel(slot)),
                // Until its check is answered, the tunnel before stays if it may.
                Some((_, None)) => {
                    let may_stay = |slot| self.gateway(slot).is_some_and(|old| ranked.iter().any(|it| it.id == old.id));
                    exit =
                        Some(self.exits[family]).filter(|exit| matches!(*exit, Exit::Tunnel(slot) if may_stay(slot)));
                    break;
                }
                Some(_) if !is_plain => standings.push((gateway.id, Standing::TunnelSilent)),
                None if !is_plain && is_wanted => standings.push((gateway.id, Standing::NoTunnel)),
                _ => {}
            }
            if exit.is_some() || is_plain {
                break;
            }
        }
        let awaited =
            self.inherited[family].filter(|&(slot, until)| !is_free && now < until && self.gateway(slot).is_none());
        self.inherited[family] = awaited;
        if let Some((slot, _)) = awaited {
            exit = Some(Exit::Tunnel(slot));
            checked.push(slot);
        }
        self.exits[family] = exit.unwrap_or(if may_be_plain { Exit::Plain } else { Exit::Blocked });
        let in_use = match self.exits[family] {
            Exit::Tunnel(slot) => self.gateway(slot).map(|it| it.id).inspect(|_| checked.push(slot)),
            exit => plain.filter(|_| exit == Exit::Plain),
        };
        standings.retain(|it| Some(it.0) != in_use);
        self.standings[family] = in_use.map(|id| (id, Standing::InUse)).into_iter().chain(standings).collect();
        for (slot, tunnel) in self.tunnels.iter_mut().enumerate().filter_map(|(slot, it)| Some((slot, it.as_mut()?))) {
            let check = &mut tunnel.checks[family];
            if !checked.contains(&slot) {
                *check = Check::default();
            } else if !check.next.is_set() {
                check.next.set(now);
            }
            if keeps_connections && self.exits[family] == Exit::Tunnel(slot) {
                tunnel.kept_until[family] = Some(now + ABSENCE);
            }
        }
    }

    /// With all in use, the dearest that only keeps connections is given up, and is free the next time.
    fn slot_for(&mut self, id: SystemId) -> Option<usize> {
        let key = key_of(id);
        let known = self.tunnels.iter().position(|it| it.as_ref().is_some_and(|it| it.key == key));
        let slot = known.or(self.tunnels.iter().position(Option::is_none))?;
        self.tunnels[slot].get_or_insert(Tunnel { key, kept_until: [None; 2], checks: Default::default() });
        if self.tunnels.iter().all(Option::is_some) {
            let is_idle = |&other: &usize| other != slot && !self.exits.contains(&Exit::Tunnel(other));
            let dearest =
                (0..MAX_TUNNELS).filter(is_idle).max_by_key(|&it| self.gateway(it).map_or(u32::MAX, |it| it.cost.0));
            dearest.and_then(|it| self.tunnels[it].as_mut()).into_iter().for_each(|it| it.kept_until = [None; 2]);
        }
        Some(slot)
    }
}

#[cfg(test)]
mod tests {
    use qspn_hier::Address;

    use super::*;
    use crate::wire::{Distance, Offer, Terms};

    fn gateway(id: u64, name: &str) -> Gateway {
        let terms = Terms { ends_tunnels: true, names: vec![name.into()], ..Terms::default() };
        let address = Address::from_fn(1, |_| (id as u32).into());
        Gateway { id: SystemId(id), address, cost: Cost(100 * id as u32), shares: [true; 2], terms }
    }

    struct Host(Chooser, Time);

    impl Host {
        fn new(keeps_connections: bool, prefer: &[&str], avoid: &[&str]) -> Self {
            let [prefer, avoid] = [prefer, avoid].map(|words| words.iter().map(|&word| word.into()).collect());
            let mut host = Self(Chooser::default(), Time::ZERO);
            host.0.set_wishes(host.1, Wishes { keeps_connections, prefer, avoid });
            host
        }

        /// The plain way ends at the first. Gives the gateway of new connections, 0 for the plain way, and the open ones.
        fn run(&mut self, seconds: u64, gateways: &[&Gateway], silent: u64) -> (Option<u64>, Vec<u64>) {
            let offer = |it: &&Gateway| Offer {
                distance: Distance { rank: it.terms.rank(), cost: it.cost },
                id: it.id,
                address: it.address,
            };
            let view = View {
                plain: [gateways.first().map(offer); 2],
                gateways: gateways.iter().copied().cloned().collect(),
                ..View::default()
            };
            self.0.set_view(self.1, view);
            let end = self.1 + Duration::from_secs(seconds);
            while let Some(at) = self.0.deadline().filter(|&at| at <= end) {
                let keys = Vec::from_iter(self.0.open(0).chain(self.0.open(1)));
                self.0.wake(at, &mut |slot, _| !keys.contains(&(slot, silent)));
            }
            self.1 = end;
            let exit = match self.0.exits()[0] {
                Exit::Tunnel(slot) => Some(self.0.gateway(slot).unwrap().id.0),
                exit => (exit == Exit::Plain).then_some(0),
            };
            (exit, self.0.open(0).map(|it| it.1).collect())
        }
    }

    #[test]
    fn a_router_that_asks_for_nothing_has_no_tunnel() {
        assert_eq!(Host::new(false, &[], &[]).run(1, &[&gateway(1, "near")], 0), (Some(0), vec![]));
    }

    #[test]
    fn an_earlier_daemons_choice_stands_while_its_gateway_may_still_come_into_view() {
        let [near, far] = [(1, "near"), (3, "far")].map(|(id, name)| gateway(id, name));
        for returns in [true, false] {
            let mut host = Host(Chooser::default(), Time::ZERO);
            host.0.inherit(host.1, 2, 3);
            host.0.inherit_exit(host.1, 0, 2);
            host.0.set_wishes(host.1, Wishes { prefer: vec!["far".into()], ..Wishes::default() });
            host.0.set_view(host.1, View { gateways: vec![near.clone()], ..View::default() });
            assert_eq!(host.0.exits()[0], Exit::Tunnel(2));
            match returns {
                true => assert_eq!([0, 9].map(|seconds| host.run(seconds, &[&near, &far], 0).0), [Some(3); 2]),
                false => assert_eq!(host.run(9, &[&near], 3), (Some(0), vec![])),
            }
        }
    }

    #[test]
    fn a_preferred_gateway_that_fails_gives_way_to_the_next_and_an_avoided_one_is_never_used() {
        let [near, middle, far] = [(1, "near"), (2, "middle"), (3, "far")].map(|(id, name)| gateway(id, name));
        let mut host = Host::new(false, &["FAR", "0000000000000002"], &["near"]);
        assert_eq!(host.run(1, &[&near, &middle, &far], 0).0, Some(3));
        assert_eq!(host.run(40, &[&near, &middle, &far], 3).0, Some(2));
        assert_eq!(host.0.standing(&far, 0), Standing::TunnelSilent);
        assert_eq!(host.run(6, &[&near, &middle, &far], 0).0, Some(3));
        assert_eq!(host.run(1, &[&near, &middle, &Gateway { shares: [false; 2], ..far }], 0).0, Some(2));
        assert_eq!(host.run(2, &[&near], 0), (None, vec![]));
    }

    #[test]
    fn connections_stay_through_an_absence_and_leave_a_dead_line_and_a_backup() {
        let [near, mut far] = [(1, "near"), (3, "far")].map(|(id, name)| gateway(id, name));
        let mut host = Host::new(true, &[], &[]);
        assert_eq!(host.run(1, &[&far], 0), (Some(3), vec![3]));
        assert_eq!(host.run(3600, &[&near, &far], 0), (Some(1), vec![3, 1]));
        assert_eq!(host.run(15, &[&near], 0), (Some(1), vec![3, 1]));
        assert_eq!(host.run(1, &[&near, &far], 0).1, [3, 1]);
        assert_eq!(host.run(25, &[&far], 0), (Some(3), vec![3]));
        far.terms.is_backup = true;
        assert_eq!(host.run(1, &[&near, &far], 0), (Some(1), vec![1]));
        assert_eq!(host.run(1, &[&far, &Gateway { shares: [false; 2], ..near }], 0), (Some(3), vec![3]));
    }

    #[test]
    fn the_plain_way_serves_where_a_tunnel_is_silent_and_many_gateways_in_turn_each_get_one() {
        let mut host = Host::new(true, &[], &[]);
        assert_eq!(host.run(5, &[&gateway(1, "near")], 1).0, Some(0));
        let all = Vec::from_iter((2..16).map(|id| gateway(id, "any")));
        for count in 1..=all.len() {
            assert_eq!(host.run(3, &Vec::from_iter(all[..count].iter().rev()), 0).0, Some(count as u64 + 1));
        }
    }
}
