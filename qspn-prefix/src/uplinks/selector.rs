//! The choice among the uplinks.

use qspn_core::Time;

use super::{
    entry::{CheckKinds, Entry, Heard, Uplink, UplinkPolicy},
    monitor::{UplinkMonitor, UplinkVerdict},
};

/// Next hops beyond so many are ignored.
pub const MAX_UPLINKS: usize = 16;

/// An uplink's number, below [`MAX_UPLINKS`]. It stays the same while others come and go.
pub type Slot = usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UplinkState {
    /// It may be shared, once a check has been answered.
    Checking,
    Shared,
    /// It works, and is shared if those before it fail.
    Standby,
    /// The host is no gateway, or the operator's list leaves it out.
    NotShared,
    /// A VPN's default route comes before it, so it does not stand in.
    BeneathVpn,
    /// It works for the host, and not for the mesh's addresses.
    NotMasqueraded,
    /// It works, but the firewall does not forward the mesh's traffic by it.
    NotForwarded,
    /// What is sent by it comes back through the mesh.
    IntoMesh,
    NoCarrier,
    Dead,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Past {
    Unknown,
    Shared,
    Dead,
}

/// How the host and its LANs reach the Internet.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum HostWay {
    /// As the kernel chooses, which is either right or the only choice.
    #[default]
    Kernel,
    Uplinks(Vec<Slot>),
    Mesh,
}

#[derive(Default)]
pub struct UplinkSelector {
    entries: Vec<Entry>,
    /// The uplinks that exist, in the driver's order.
    order: Vec<Slot>,
    policy: UplinkPolicy,
    /// The best uplinks that work for the host.
    usable: Vec<Slot>,
    host_way: HostWay,
}

impl UplinkSelector {
    /// Takes all uplinks, sorted by rank. `past` says what an earlier daemon had made of each, which stands while it
    /// is checked.
    pub fn update(&mut self, now: Time, mut uplinks: Vec<Uplink>, policy: UplinkPolicy, past: &dyn Fn(usize) -> Past) {
        uplinks.truncate(MAX_UPLINKS);
        (self.policy, self.order) = (policy, self.assign_slots(&uplinks));
        let first_vpn = uplinks.iter().find(|uplink| uplink.is_vpn).map(|vpn| vpn.rank);
        for entry in &mut self.entries {
            entry.is_present = false;
        }
        for (number, (uplink, &slot)) in uplinks.into_iter().zip(&self.order).enumerate() {
            let entry = &mut self.entries[slot];
            if entry.uplink.gateway != uplink.gateway {
                entry.looped_at = None;
            }
            entry.is_beneath_vpn = !uplink.is_vpn && first_vpn.is_some_and(|rank| rank < uplink.rank);
            entry.is_shared |= past(number) == Past::Shared;
            (entry.uplink, entry.is_present) = (uplink, true);
        }
        for entry in &mut self.entries {
            let is_allowed = if policy.has_list { entry.uplink.is_listed } else { !entry.is_beneath_vpn };
            entry.follow(now, policy, policy.is_gateway && is_allowed);
        }
        for (_, &slot) in self.order.iter().enumerate().filter(|&(number, _)| past(number) == Past::Dead) {
            if let Some(monitor) = &mut self.entries[slot].monitor {
                monitor.presume_dead();
            }
        }
        self.select(now);
    }

    /// An uplink is known by its interface's name, since a redial changes all else, and by its gateway among several.
    fn assign_slots(&mut self, uplinks: &[Uplink]) -> Vec<Slot> {
        let mut slots = vec![None; uplinks.len()];
        for needs_same_gateway in [true, false] {
            for (number, uplink) in uplinks.iter().enumerate() {
                let fits = |&slot: &Slot| {
                    let known = &self.entries[slot].uplink;
                    let is_same = known.interface == uplink.interface;
                    is_same && (known.gateway == uplink.gateway || !needs_same_gateway) && !slots.contains(&Some(slot))
                };
                slots[number] = slots[number].or_else(|| (0..self.entries.len()).find(fits));
            }
        }
        for number in 0..slots.len() {
            if slots[number].is_some() {
                continue;
            }
            if self.entries.len() < MAX_UPLINKS {
                slots[number] = Some(self.entries.len());
                self.entries.push(Entry::default());
            } else if let Some(free) = (0..MAX_UPLINKS).find(|&slot| !slots.contains(&Some(slot))) {
                slots[number] = Some(free);
                self.entries[free] = Entry::default();
            }
        }
        slots.into_iter().flatten().collect()
    }

    fn present(&self) -> impl Iterator<Item = (Slot, &Entry)> {
        self.order.iter().map(|&slot| (slot, &self.entries[slot]))
    }

    /// Those that pass a test, of the first route that has any.
    fn best(&self, passes: &dyn Fn(&Entry) -> bool) -> Vec<Slot> {
        let rank = self.present().find(|(_, entry)| passes(entry)).map(|(_, entry)| entry.uplink.rank);
        let best = self.present().filter(|(_, entry)| passes(entry) && Some(entry.uplink.rank) == rank);
        best.map(|(slot, _)| slot).collect()
    }

    fn works_for_host(&self, entry: &Entry) -> bool {
        // An owner who has asked for nothing may count on a VPN that is down to keep all traffic in.
        let is_left_alone = entry.uplink.is_vpn && !self.policy.is_gateway && !self.policy.has_targets;
        !entry.is_beneath_vpn && !self.policy.is_spared() && (entry.verdict() != UplinkVerdict::Dead || is_left_alone)
    }

    fn select(&mut self, now: Time) {
        let is_sharing = self.entries.iter().any(|entry| entry.is_shared);
        for entry in &mut self.entries {
            entry.review_loop(self.policy.has_mesh_gateway || is_sharing);
        }
        let works =
            |entry: &Entry| entry.may_share && !entry.uplink.is_closed && entry.verdict() == UplinkVerdict::Working;
        let mut shared = self.best(&works);
        // A later uplink may be metered, so it does not start before the earlier ones have failed.
        if let Some(&first) = shared.first()
            && !is_sharing
        {
            let is_earlier = |entry: &Entry| entry.may_share && entry.uplink.rank < self.entries[first].uplink.rank;
            if self.present().any(|(_, entry)| is_earlier(entry) && entry.verdict() == UplinkVerdict::Unknown) {
                shared.clear();
            }
        }
        for (slot, entry) in self.entries.iter_mut().enumerate() {
            entry.set_shared(now, self.policy, shared.contains(&slot));
        }

        self.usable = self.best(&|entry| self.works_for_host(entry));
        let first_rank = self.present().next().map(|(_, entry)| entry.uplink.rank);
        let is_kernels_choice = |entry: &Entry| {
            !entry.is_beneath_vpn && (Some(entry.uplink.rank) == first_rank || entry.uplink.is_source_specific)
        };
        self.host_way = if self.present().all(|(_, entry)| !is_kernels_choice(entry) || self.works_for_host(entry)) {
            HostWay::Kernel
        } else if !self.usable.is_empty() {
            HostWay::Uplinks(self.usable.clone())
        } else if self.policy.has_mesh_gateway {
            HostWay::Mesh
        } else {
            HostWay::Kernel
        };
    }

    /// The slot of each uplink, in the order in which [`Self::update`] was given them.
    pub fn slots(&self) -> &[Slot] {
        &self.order
    }

    pub fn host_way(&self) -> &HostWay {
        &self.host_way
    }

    /// Whether the host's own traffic leaves by it.
    pub fn is_hosts(&self, slot: Slot) -> bool {
        self.usable.contains(&slot)
    }

    pub fn may_share(&self, slot: Slot) -> bool {
        self.entries[slot].may_share
    }

    /// Whether checks are sent by it, now or while it is shared.
    pub fn is_checked(&self, slot: Slot) -> bool {
        self.entries[slot].is_checked(self.policy)
    }

    /// It answers again after a failure, and waits out its hold-down.
    pub fn is_recovering(&self, slot: Slot) -> bool {
        self.entries[slot].monitor.as_ref().is_some_and(UplinkMonitor::is_recovering)
    }

    pub fn state(&self, slot: Slot) -> UplinkState {
        let entry = &self.entries[slot];
        match entry.verdict() {
            _ if entry.is_shared => UplinkState::Shared,
            _ if !entry.is_up() => UplinkState::NoCarrier,
            _ if entry.looped_at.is_some() => UplinkState::IntoMesh,
            UplinkVerdict::Dead => UplinkState::Dead,
            _ if entry.is_beneath_vpn && !entry.may_share => UplinkState::BeneathVpn,
            _ if !entry.may_share => UplinkState::NotShared,
            UplinkVerdict::Unknown => UplinkState::Checking,
            UplinkVerdict::NotMasqueraded => UplinkState::NotMasqueraded,
            UplinkVerdict::Working if entry.uplink.is_closed => UplinkState::NotForwarded,
            UplinkVerdict::Working => UplinkState::Standby,
        }
    }

    fn is_in_use(&self, slot: Slot) -> bool {
        self.entries[slot].is_shared || self.is_hosts(slot)
    }

    /// When to call [`Self::check`] for an uplink. Any other call may move it.
    pub fn deadline(&self, slot: Slot) -> Option<Time> {
        self.entries[slot].deadline(self.is_in_use(slot))
    }

    pub fn check(&mut self, now: Time, slot: Slot, heard: Heard) -> CheckKinds {
        let is_for_mesh = self.may_share(slot);
        let stands_in = |(other, entry): (Slot, &Entry)| {
            other != slot && if is_for_mesh { entry.is_shared } else { self.works_for_host(entry) }
        };
        let has_alternative = self.policy.has_mesh_gateway || self.present().any(stands_in);
        let is_in_use = self.is_in_use(slot);
        let kinds = self.entries[slot].check(now, heard, is_in_use, has_alternative);
        self.select(now);
        kinds
    }

    /// The checks that [`Self::check`] asked for could not be sent.
    pub fn check_failed(&mut self, now: Time, slot: Slot) {
        self.entries[slot].check_failed(now);
        self.select(now);
    }

    /// Tries the uplinks that led into the mesh again, since the operator may have mended that.
    pub fn forget_loops(&mut self) {
        for entry in &mut self.entries {
            entry.looped_at = None;
        }
    }
}
