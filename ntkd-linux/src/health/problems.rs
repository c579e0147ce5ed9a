//! What on this host loses traffic.

use std::time::Instant;

use ntkd_problems::{HostFault, InterfaceFault, LaneFault, Problem, RoutesFault};
use qspn_core::{
    PortId, Time,
    lanes::{LaneAccess, TrackedLink},
    wire::Features,
};

use super::{lans::lan_problems, prefixes::prefix_problems};
use crate::{
    clock,
    interfaces::{devices::TUNNEL_UDP_PORT, list::Interfaces},
    kernel::state::Kernel,
    lanes::{
        probing::likely_access,
        state::Lanes,
        tunnels::{self, TunnelObstacle},
    },
    routes::{hops::RouteFault, store::FaultSummary},
    schedule::PROBLEM_GRACE,
};

impl Kernel {
    pub fn problems(&self, now: Instant) -> Vec<Problem> {
        let (now, interfaces) = (clock::time(now), &self.interfaces);
        let mut problems = Vec::from_iter(self.clashes.found().iter().map(|clash| clash.problem()));
        enslaved_ports(interfaces, &mut problems);
        problems.extend(self.tuning.obstacle(interfaces));
        problems.extend(self.routes.lasting_faults(now).into_iter().filter_map(|it| missing_routes(it, interfaces)));
        blocked_lanes(&self.lanes, interfaces, now, &mut problems);
        lan_problems(&self.lans, interfaces, &mut problems);
        problems.extend(self.client_problems());
        problems.extend(self.forwarding_problems());
        prefix_problems(self.prefixes.status(), interfaces, &mut problems);
        problems.extend(self.uplinks_in_announced());
        problems.extend(self.gateway_problems());
        let (count, reason) = (self.refused(), self.netlink.last_failure.clone());
        if count > 0 {
            problems.push(Problem::Host(HostFault::Refuses { count, reason }));
        } else if self.repairs.cannot_read(now) {
            problems.push(Problem::Host(HostFault::Unreadable { reason }));
        }
        if self.repairs.has_interference(now) {
            problems.push(Problem::Host(HostFault::Interference));
        }
        problems
    }
}

fn port_name(interfaces: &Interfaces, port: PortId) -> String {
    interfaces.port(port).map_or("an interface that is gone", |device| &device.interface.name).into()
}

/// A bridge, bond or VRF takes all that arrives on its member interfaces. That is harmless if the mesh runs on it too.
fn enslaved_ports(interfaces: &Interfaces, problems: &mut Vec<Problem>) {
    for device in interfaces.attached().filter_map(|index| interfaces.device(index)) {
        if let Some((index, kind)) = device.taken_by()
            && !interfaces.is_attached(index)
            && let Some(master) = interfaces.device(index)
        {
            let (port, master) = (device.interface.name.clone(), master.interface.name.clone());
            let fault = match kind {
                "vrf" => InterfaceFault::InVrf { port, master },
                _ => InterfaceFault::Bridged { port, kind: kind.into(), master },
            };
            problems.push(Problem::Interface(fault, device.interface.name.clone()));
        }
    }
}

fn blocked_lanes(lanes: &Lanes, interfaces: &Interfaces, now: Time, problems: &mut Vec<Problem>) {
    // One line a port, however many lanes and neighbours it has.
    let mut named = Vec::new();
    for &tracked @ TrackedLink { link, .. } in lanes.probing.prober().tracked() {
        if !named.contains(&link.port)
            && let Some(fault) = why_blocked(lanes, interfaces, tracked, now)
        {
            named.push(link.port);
            problems.push(Problem::Lane(fault, link.via, port_name(interfaces, link.port)));
        }
    }
}

fn why_blocked(lanes: &Lanes, interfaces: &Interfaces, tracked: TrackedLink, now: Time) -> Option<LaneFault> {
    let (link, prober, udp_port) = (tracked.link, lanes.probing.prober(), TUNNEL_UDP_PORT);
    let port = interfaces.port(link.port)?;
    let needs_tunnel = now - tracked.since >= PROBLEM_GRACE
        && (likely_access(port) == LaneAccess::Tunnel || prober.is_tunnelling(link.port));
    if let Some(error) = lanes.probing.error() {
        return needs_tunnel.then(|| LaneFault::CannotProbe { error: error.to_string() });
    }
    if !link.features.contains(Features::LANE_PROBES) {
        return needs_tunnel.then_some(LaneFault::NeighbourLacksTunnel);
    }
    prober.is_silent(now, tracked).then(|| match lanes.tunnels.obstacles.get(&port.interface.index) {
        Some(TunnelObstacle::NoLinkLocalAddress) => LaneFault::NoLinkLocalAddress,
        Some(TunnelObstacle::Refused(reason)) => LaneFault::TunnelRefused { reason: reason.clone(), udp_port },
        None => LaneFault::TunnelBlocked { udp_port },
    })
}

fn missing_routes(FaultSummary { fault, example, count }: FaultSummary, interfaces: &Interfaces) -> Option<Problem> {
    let name = |port| port_name(interfaces, port);
    let fault = match fault {
        // These are counted with all else that is refused.
        RouteFault::Refused => return None,
        RouteFault::HostWithoutIpv6 => RoutesFault::HostWithoutIpv6,
        RouteFault::PortWithoutIpv6(port) => RoutesFault::PortWithoutIpv6 { port: name(port) },
        RouteFault::Ipv4Peer(port) => RoutesFault::Ipv4Peer { port: name(port) },
        RouteFault::SmallTunnel(port) => RoutesFault::SmallTunnel { port: name(port), mtu: 1280 + tunnels::OVERHEAD },
        RouteFault::NoNextHop(port) => RoutesFault::NoNextHop { port: name(port) },
    };
    Some(Problem::Routes(fault, count, example.to_string()))
}
