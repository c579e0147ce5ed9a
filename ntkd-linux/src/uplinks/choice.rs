//! Drives the choice among one family's uplinks: it gives the selector the host's default routes, sends its checks, and
//! logs what it decides.

use std::{io, net::IpAddr};

use litemap::LiteMap;
use qspn_core::Time;
use qspn_forwarding::Edge;
use qspn_prefix::{
    CheckAnswers,
    uplinks::{CheckKinds, Heard, HostWay, Past, Slot, UplinkPolicy, UplinkSelector, UplinkState},
};
use tracing::{info, warn};

use super::{
    default_routes::{self, HostUplink},
    echo::{EchoSocket, LoopSocket},
};
use crate::{
    clock,
    host::view::HostView,
    interfaces::list::Interfaces,
    netlink::{fib::KernelHop, message::IpFamily},
    report::{UplinkReport, UplinksReport},
    tables::PrefixTables,
};

/// What the sockets are bound to.
#[derive(Clone, Copy, PartialEq, Eq)]
struct CheckPath {
    index: u32,
    /// Set if the uplink may be shared.
    mesh_address: Option<IpAddr>,
}

struct CheckSockets {
    from_uplink_address: EchoSocket,
    from_mesh_address: Option<EchoSocket>,
    /// The checks do without it where packet sockets are not allowed.
    returned: Option<LoopSocket>,
}

struct Tracked {
    state: UplinkState,
    since: Time,
    path: CheckPath,
    /// `None` until the first check, which waits for the checks' routes and rules.
    sockets: Option<io::Result<CheckSockets>>,
}

/// The next hops that an earlier daemon has left in use.
#[derive(Default)]
pub struct Inheritance {
    pub shared: Vec<KernelHop>,
    /// The host's, if they are not the kernel's own choice.
    pub hosts: Option<Vec<KernelHop>>,
}

pub struct Uplinks {
    pub family: IpFamily,
    pub selector: UplinkSelector,
    pub targets: Vec<IpAddr>,
    /// Until the first update.
    pub inherited: Inheritance,
    /// The interfaces of those that the firewall closes to the mesh.
    pub closed: Vec<u32>,
    /// In the selector's order.
    list: Vec<HostUplink>,
    tracked: LiteMap<Slot, Tracked>,
    /// When the host last had an uplink.
    last_seen: Time,
}

impl Uplinks {
    pub fn new(family: IpFamily, start: Time) -> Self {
        let (selector, targets, inherited, closed, list, tracked) = Default::default();
        Self { family, selector, targets, inherited, closed, list, tracked, last_seen: start }
    }

    pub fn iter(&self) -> impl Iterator<Item = (Slot, &HostUplink)> {
        self.selector.slots().iter().copied().zip(&self.list)
    }

    pub fn shared(&self) -> Vec<&HostUplink> {
        self.iter().filter(|&(slot, _)| self.selector.state(slot) == UplinkState::Shared).map(|(_, it)| it).collect()
    }

    /// Those that the host's own traffic leaves by.
    pub fn hosts(&self) -> Vec<&HostUplink> {
        self.iter().filter(|&(slot, _)| self.selector.is_hosts(slot)).map(|(_, it)| it).collect()
    }

    /// Those whose forwarding is tested.
    pub fn tested(&self) -> impl Iterator<Item = (Slot, &HostUplink)> {
        self.iter()
            .filter(|&(slot, _)| matches!(self.selector.state(slot), UplinkState::Shared | UplinkState::NotForwarded))
    }

    /// Where those tests' probes go.
    pub fn probe_target(&self) -> IpAddr {
        self.targets.first().copied().unwrap_or(unused_address(self.family))
    }

    pub fn edges(&self) -> impl Iterator<Item = Edge> {
        self.tested().map(|(slot, HostUplink { uplink, hop, .. })| Edge {
            device: hop.index,
            host: self.probe_target(),
            uplink: Some(slot as u8),
            takes_answers: !uplink.is_closed,
        })
    }

    /// Whether we may move traffic from one uplink to another, rather than leave that to the kernel.
    pub fn has_choice(&self) -> bool {
        let is_checked = self.iter().any(|(slot, _)| self.selector.is_checked(slot));
        (self.list.len() > 1 && is_checked) || *self.selector.host_way() != HostWay::Kernel
    }

    pub fn update(&mut self, view: HostView, has_mesh_gateway: bool, now: Time) {
        if !self.list.is_empty() {
            self.last_seen = now;
        }
        self.list = default_routes::find(view, self.family);
        self.list.iter_mut().for_each(|it| it.uplink.is_closed = self.closed.contains(&it.hop.index));
        self.targets.clone_from(&view.settings.gateway_checks);
        self.targets.retain(|&target| IpFamily::of(target) == self.family);
        let mesh_address = view.mesh_address(self.family);
        let policy = UplinkPolicy {
            is_gateway: view.settings.gateway,
            has_list: !view.settings.gateway_interfaces.is_empty(),
            has_targets: !self.targets.is_empty(),
            has_mesh_address: mesh_address.is_some(),
            has_mesh_gateway,
            is_backup: view.settings.gateway_backup,
        };
        let uplinks = self.list.iter().map(|it| it.uplink.clone()).collect();
        let Inheritance { shared, hosts } = std::mem::take(&mut self.inherited);
        let past = |number: usize| {
            let HostUplink { hop, uplink, .. } = &self.list[number];
            let is_used = |it: &HostUplink| hosts.iter().flatten().any(|&used| used == it.hop);
            let first_used = self.list.iter().find(|it| is_used(it)).map_or(usize::MAX, |it| it.uplink.rank);
            if shared.contains(hop) {
                Past::Shared
            } else if hosts.is_some() && !is_used(&self.list[number]) && uplink.rank <= first_used {
                Past::Dead
            } else {
                Past::Unknown
            }
        };
        self.selector.update(now, uplinks, policy, &past);

        let Self { selector, tracked, list, .. } = self;
        tracked.retain(|slot, gone| {
            let is_there = selector.slots().contains(slot);
            if !is_there && gone.state == UplinkState::Shared {
                info!("an {} uplink that was shared has lost its default route", self.family.name());
            }
            is_there
        });
        for (&slot, uplink) in selector.slots().iter().zip(&*list) {
            let mesh_address = if selector.may_share(slot) { mesh_address } else { None };
            let path = CheckPath { index: uplink.hop.index, mesh_address };
            let fresh = Tracked { state: UplinkState::Checking, since: now, path, sockets: None };
            let known = tracked.entry(slot).or_insert(fresh);
            if known.path != path || !selector.is_checked(slot) {
                (known.path, known.sockets) = (path, None);
            }
        }
        self.note_states(now);
    }

    pub fn deadline(&self) -> Option<Time> {
        self.iter().filter_map(|(slot, _)| self.selector.deadline(slot)).min()
    }

    /// Reads the answers and sends the checks that are due. Returns true if the choice may have changed.
    pub fn run_checks(&mut self, tables: PrefixTables, interfaces: &Interfaces, now: Time) -> bool {
        let way = self.selector.host_way().clone();
        // Lanes and tunnels are not listed.
        let is_mesh = |index| interfaces.is_attached(index) || interfaces.list().all(|other| other.index != index);
        let targets = if self.targets.is_empty() { &[unused_address(self.family)][..] } else { &self.targets };
        for (slot, uplink) in self.selector.slots().to_vec().into_iter().zip(&self.list) {
            if self.selector.deadline(slot).is_none_or(|at| at > now) {
                continue;
            }
            let Some(Tracked { path, sockets, .. }) = self.tracked.get_mut(&slot) else { continue };
            let opened = sockets.take().and_then(Result::ok).map_or_else(
                || CheckSockets::open(self.family, *path, &uplink.uplink.interface, tables.check_mark(slot)),
                Ok,
            );
            match sockets.insert(opened) {
                Ok(sockets) => {
                    let kinds = self.selector.check(now, slot, sockets.take_heard(&is_mesh));
                    sockets.send(kinds, targets);
                }
                Err(_) => {
                    self.selector.check(now, slot, Heard::default());
                    self.selector.check_failed(now, slot);
                }
            }
        }
        self.note_states(now) || way != *self.selector.host_way()
    }

    /// Returns true if any has changed.
    fn note_states(&mut self, now: Time) -> bool {
        let (family, mut has_changed) = (self.family.name(), false);
        for (&slot, HostUplink { uplink, .. }) in self.selector.slots().iter().zip(&self.list) {
            let state = self.selector.state(slot);
            let Some(tracked) = self.tracked.get_mut(&slot).filter(|it| it.state != state) else { continue };
            let name = format!("the {family} uplink {}", uplink.interface);
            let effect = if self.selector.may_share(slot) { "not shared" } else { "avoided" };
            match (tracked.state, state) {
                (_, UplinkState::Shared) => info!("{name} is shared"),
                (_, UplinkState::Dead | UplinkState::NoCarrier) => warn!("{name} is dead, so it is {effect}"),
                (_, UplinkState::NotMasqueraded) => warn!("{name} does not masquerade, so it is not shared"),
                (_, UplinkState::NotForwarded) => warn!("{name} is closed by the firewall, so it is not shared"),
                (_, UplinkState::IntoMesh) => warn!("{name} leads back into the mesh, so it is not shared"),
                (UplinkState::Shared, _) => info!("{name} is no longer shared"),
                (UplinkState::Dead | UplinkState::NoCarrier, _) => info!("{name} is back"),
                _ => {}
            }
            (tracked.state, tracked.since, has_changed) = (state, now, true);
        }
        has_changed
    }

    pub fn check_error(&self, slot: Slot) -> Option<&io::Error> {
        if self.targets.is_empty() {
            return None;
        }
        self.tracked.get(&slot)?.sockets.as_ref()?.as_ref().err()
    }

    pub fn report(&self) -> UplinksReport {
        let report = |(slot, HostUplink { uplink, .. }): (Slot, &HostUplink)| {
            let &Tracked { state, since, .. } = self.tracked.get(&slot)?;
            let since = clock::instant(since);
            let is_hosts = self.selector.is_hosts(slot) && *self.selector.host_way() != HostWay::Mesh;
            Some(UplinkReport { interface: uplink.interface.clone(), gateway: uplink.gateway, state, is_hosts, since })
        };
        let uplinks = self.iter().filter_map(report).collect();
        UplinksReport { is_ipv4: self.family == IpFamily::V4, uplinks, last_seen: clock::instant(self.last_seen) }
    }
}

/// With no targets, checks only look for a loop. They go to an address for documentation, which nobody has.
fn unused_address(family: IpFamily) -> IpAddr {
    if family == IpFamily::V4 { [192, 0, 2, 254].into() } else { [0x2001, 0xdb8, 0xffff, 0xfffe, 0, 0, 0, 1].into() }
}

impl CheckSockets {
    fn open(family: IpFamily, path: CheckPath, interface: &str, mark: u32) -> io::Result<Self> {
        // The kernel chooses the source, as it does for the host's other traffic.
        let from_uplink_address = EchoSocket::open(family.unspecified(), Some(interface), mark)?;
        let from_mesh_address = path.mesh_address.map(|ip| EchoSocket::open(ip, Some(interface), mark)).transpose()?;
        let returned = from_mesh_address.as_ref().and_then(|echo| LoopSocket::open(echo).ok());
        Ok(Self { from_uplink_address, from_mesh_address, returned })
    }

    fn send(&mut self, kinds: CheckKinds, targets: &[IpAddr]) {
        if kinds.from_mesh_address
            && let Some(socket) = &mut self.from_mesh_address
        {
            socket.send(targets);
        }
        if kinds.from_uplink_address {
            self.from_uplink_address.send(targets);
        }
    }

    fn take_heard(&self, is_mesh: &dyn Fn(u32) -> bool) -> Heard {
        let answers = CheckAnswers {
            to_mesh_address: self.from_mesh_address.as_ref().is_some_and(EchoSocket::take_answers),
            to_uplink_address: self.from_uplink_address.take_answers(),
        };
        Heard { answers, own_check: self.returned.as_ref().is_some_and(|socket| socket.take_returned(is_mesh)) }
    }
}
