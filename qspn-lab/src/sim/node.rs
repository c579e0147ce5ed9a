//! One simulated router, and the machines of its daemon.

use std::{collections::BTreeMap, net::IpAddr};

use qspn_core::{
    Time,
    link::{Link, LinkKey},
    map::Map,
    radar::Radar,
};
use qspn_hier::{IdentityId, Prefix};
use qspn_identity::{
    Identity, Stored, System,
    driver::{Machine, Output},
};
use rustc_hash::FxHashMap;

use super::{
    cabling::SimPort, cpu::CpuQueue, host::SimHost, kernel::SimKernel, medium::Wire, naming::SimNaming,
    sharing::SimSharing,
};

/// One machine of a daemon.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum MachineId {
    Radar,
    System,
    Link(LinkKey),
    Identity(IdentityId),
    Map(IdentityId),
}

/// A machine with its timer.
///
/// The methods return the time of a timer event that the caller has to queue, if one is needed.
pub(super) struct Timed<M> {
    pub machine: M,
    /// The earliest timer event in the queue for this machine.
    timer: Option<Time>,
}

impl<M: Machine> Timed<M> {
    pub fn new(machine: M) -> Self {
        Self { machine, timer: None }
    }

    /// Only an earlier deadline needs a new event. If the deadline moves later, the old event fires and rearms.
    pub fn rearm(&mut self) -> Option<Time> {
        let deadline = self.machine.deadline().filter(|&at| self.timer.is_none_or(|timer| at < timer))?;
        self.timer = Some(deadline);
        self.timer
    }

    pub fn handle(&mut self, now: Time, input: M::Input, out: &mut Vec<Output>) -> Option<Time> {
        self.machine.handle(now, input, out);
        self.rearm()
    }

    /// Handles a timer event, which may be stale: the machine wakes only if its deadline has come.
    fn fire_timer(&mut self, now: Time, out: &mut Vec<Output>) -> Option<Time> {
        self.timer.take_if(|timer| *timer <= now)?;
        if self.machine.deadline().is_some_and(|at| at <= now) {
            self.machine.wake(now, out);
        }
        self.rearm()
    }
}

/// The two machines that each identity has.
pub(super) struct IdentityMachines {
    pub identity: Timed<Identity>,
    pub map: Timed<Map>,
}

/// The machines that would be the actors of one running `ntkd`.
pub(super) struct SimDaemon {
    pub radar: Timed<Radar>,
    pub system: Timed<System>,
    pub links: FxHashMap<LinkKey, Timed<Link>>,
    pub identities: BTreeMap<IdentityId, IdentityMachines>,
}

impl SimDaemon {
    pub fn fire_timer(&mut self, now: Time, machine: MachineId, out: &mut Vec<Output>) -> Option<Time> {
        match machine {
            MachineId::Radar => self.radar.fire_timer(now, out),
            MachineId::System => self.system.fire_timer(now, out),
            MachineId::Link(key) => self.links.get_mut(&key)?.fire_timer(now, out),
            MachineId::Identity(id) => self.identities.get_mut(&id)?.identity.fire_timer(now, out),
            MachineId::Map(id) => self.identities.get_mut(&id)?.map.fire_timer(now, out),
        }
    }

    pub fn is_quiet(&self) -> bool {
        self.system.machine.is_quiet()
            && self.radar.machine.is_quiet()
            && self.links.values().all(|link| link.machine.is_quiet())
            && self.identities.values().all(|it| it.identity.machine.is_quiet() && it.map.machine.is_quiet())
    }
}

/// One router: its hardware, its kernel, its stored state, and its daemon if it is switched on.
pub(super) struct SimNode {
    pub ports: Vec<SimPort>,
    pub wires: Vec<Wire>,
    /// How many wires it began with. Those are in order. Roaming adds more behind them, since frames in flight hold indices.
    pub sorted_wires: usize,
    /// If it has roamed, the node at whose first place it stands.
    pub carried_to: Option<usize>,
    /// Only on a slow node. Elsewhere the machines take no time to run.
    pub cpu: Option<CpuQueue>,
    pub daemon: Option<SimDaemon>,
    pub kernel: SimKernel,
    /// Only while its daemon runs, and if the host is simulated in detail.
    pub os: Option<Box<SimHost>>,
    pub stored: Option<Stored>,
    pub sharing: SimSharing,
    pub naming: SimNaming,
    /// The last address that the node had, so that a new one counts as a change even after a gap.
    pub last_address: Option<IpAddr>,
}

impl SimNode {
    pub fn is_alive(&self) -> bool {
        self.daemon.is_some()
    }

    pub fn relays(&self) -> bool {
        self.kernel.current().is_some() && !self.sharing.drops
    }

    /// Whether packets for an announced prefix that come here have arrived.
    pub fn delivers(&self, prefix: Prefix) -> bool {
        // A line that is a last resort comes behind the mesh's default route.
        if prefix.length() == 0 && self.sharing.terms.rank() > 0 && self.kernel.announced.contains_key(&prefix) {
            return false;
        }
        if self.os.is_some() && prefix.length() == 0 {
            return self.kernel.rules.shared.iter().any(|&line| self.sharing.works(line));
        }
        self.is_alive() && self.sharing.announces(prefix)
    }

    /// The index of a wire to that node. If several lead there, it is any one of them.
    pub fn wire_to(&self, node: usize) -> Option<usize> {
        let sorted = self.wires[..self.sorted_wires].binary_search_by_key(&node, |wire| wire.to).ok();
        sorted.or_else(|| (self.sorted_wires..self.wires.len()).find(|&index| self.wires[index].to == node))
    }
}
