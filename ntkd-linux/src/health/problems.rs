//! What on this host loses traffic, in words that name the cure.

use std::time::Instant;

use qspn_core::{PortId, kernel::LaneLink, wire::Features};

use crate::{
    interfaces::devices::TUNNEL_UDP_PORT,
    kernel::state::Kernel,
    lanes::{
        links::{RemoteLane, TrackedLink, likely_access},
        reachability::{LaneAccess, PROBE_INTERVAL},
        tunnels::{self, TunnelObstacle},
    },
    routes::{hops::RouteFault, store::FaultSummary},
    schedule::PROBLEM_GRACE,
};

impl Kernel {
    /// One line for each thing that is wrong.
    pub fn problems(&self, now: Instant) -> Vec<String> {
        let mut problems = Vec::from_iter(self.clashes.found().iter().map(ToString::to_string));
        self.enslaved_ports(&mut problems);
        problems.extend(self.tuning.obstacle(&self.interfaces));
        self.missing_routes(now, &mut problems);
        self.blocked_lanes(now, &mut problems);
        self.lan_problems(&mut problems);
        self.prefix_problems(&mut problems);
        let (refused, reason) = (self.refused(), &self.netlink.last_failure);
        if refused > 0 {
            problems.push(format!(
                "the kernel refuses {refused} routes, addresses or devices ({reason}): remove what is in their way, or \
                 use a kernel that has what they need"
            ));
        } else if self.unread_since.is_some_and(|since| now - since >= PROBLEM_GRACE) {
            problems.push(format!("lost routes are not repaired ({reason}): see `dmesg`, and free some memory"));
        }
        if self.interference.lasts(now) {
            problems.push(
                "another program keeps removing or replacing the mesh's routes or turning forwarding off: find it with \
                 `ip monitor` and stop it (in systemd-networkd, ManageForeignRoutes=no)"
                    .into(),
            );
        }
        problems
    }

    /// How many wanted addresses, routes, neighbour entries, rules and devices the kernel does not have.
    pub(crate) fn refused(&self) -> usize {
        let addresses = self.addresses.refused(self.interfaces.has_ipv6()) + self.lans.refused;
        addresses + self.routes.refused() + self.gateways.refused() + self.lanes.refused() + self.prefixes.refused()
    }

    fn port_name(&self, port: PortId) -> &str {
        self.interfaces.port(port).map_or("an interface that is gone", |device| &device.interface.name)
    }

    /// A bridge, bond or VRF takes all that arrives on its member interfaces. That is harmless if the mesh runs on it
    /// too.
    fn enslaved_ports(&self, problems: &mut Vec<String>) {
        for device in self.interfaces.attached().filter_map(|index| self.interfaces.device(index)) {
            if let Some((index, kind)) = device.taken_by()
                && !self.interfaces.is_attached(index)
                && let Some(master) = self.interfaces.device(index)
            {
                let (port, master) = (&device.interface.name, &master.interface.name);
                let mut problem = format!(
                    "interface {port} is a port of the {kind} {master}, which takes its packets: run `ip link set \
                     {port} nomaster`"
                );
                if kind != "vrf" {
                    problem += &format!(", or put {master} in its place in `interfaces`");
                }
                problems.push(problem);
            }
        }
    }

    fn blocked_lanes(&self, now: Instant, problems: &mut Vec<String>) {
        // One line a port, however many lanes and neighbours it has.
        let mut named = Vec::new();
        for &TrackedLink { link, since } in &self.lane_links.tracked {
            if !named.contains(&link.port)
                && let Some(cause) = self.why_blocked(link, since, now)
            {
                named.push(link.port);
                let (neighbour, port) = (link.via, self.port_name(link.port));
                problems.push(format!("internal addresses do not cross the link to {neighbour} on {port}: {cause}"));
            }
        }
    }

    fn why_blocked(&self, link: LaneLink, since: Instant, now: Instant) -> Option<String> {
        let (lane_links, port) = (&self.lane_links, self.interfaces.port(link.port)?);
        let needs_tunnel = || {
            now - since >= PROBLEM_GRACE
                && (likely_access(port) == LaneAccess::Tunnel || lane_links.is_tunnelling(link.port))
        };
        if let Some(Err(error)) = &lane_links.socket {
            let cure = "grant ntkd CAP_NET_RAW and AF_PACKET";
            return needs_tunnel().then(|| format!("the tunnel that it needs cannot be probed ({error}): {cure}"));
        }
        if !link.features.contains(Features::LANE_PROBES) {
            let cure = "upgrade its ntkd, or grant that CAP_NET_RAW";
            return needs_tunnel().then(|| format!("it needs a tunnel, which the neighbour lacks: {cure}"));
        }
        let index = port.interface.index;
        let is_silent = if link.is_own {
            let last = lane_links.last_probed.get(&index).map_or(since, |&probed| probed.max(since));
            link.features.contains(Features::LANE_TUNNEL) && now - last >= 3 * PROBE_INTERVAL
        } else {
            lane_links.remote_lanes.get(&RemoteLane::of(&link))?.is_silent()
        };
        is_silent.then(|| match self.tunnels.obstacles.get(&index) {
            Some(TunnelObstacle::NoLinkLocalAddress) => {
                "it needs a tunnel: turn IPv6 on there, with a link-local address".into()
            }
            Some(TunnelObstacle::Refused(reason)) => {
                format!("{reason}: use a kernel with VXLAN (kmod-vxlan), and leave UDP port {} free", TUNNEL_UDP_PORT)
            }
            None => format!(
                "probes pass neither directly nor through the tunnel: let UDP port {} in over IPv6 at both ends, and see \
                 `ntkd status` there",
                TUNNEL_UDP_PORT
            ),
        })
    }

    fn missing_routes(&self, now: Instant, problems: &mut Vec<String>) {
        const IPV6_OFF: &str = "or set ipv6_prefix = \"off\" on all nodes";
        for FaultSummary { fault, example, count } in self.routes.lasting_faults(now) {
            let cause = match fault {
                // These are counted with all else that is refused.
                RouteFault::Refused => continue,
                RouteFault::HostWithoutIpv6 => {
                    format!("IPv6 is off on lo: set the sysctl net.ipv6.conf.lo.disable_ipv6 to 0, {IPV6_OFF}")
                }
                RouteFault::PortWithoutIpv6(port) => format!(
                    "IPv6 is off on {}: set its sysctl disable_ipv6 to 0 and its MTU to 1280 or more, {IPV6_OFF}",
                    self.port_name(port)
                ),
                RouteFault::Ipv4Peer(port) => format!(
                    "the neighbour on {} is known by an IPv4 address: give `peers` IPv6 addresses, {IPV6_OFF}",
                    self.port_name(port)
                ),
                RouteFault::SmallTunnel(port) => format!(
                    "the tunnel for internal addresses is too small for IPv6: raise the MTU of {} to {}",
                    self.port_name(port),
                    1280 + tunnels::OVERHEAD
                ),
                RouteFault::NoNextHop(port) => format!(
                    "their next hop on {} cannot be used: bring the interface up, or restart ntkd if it is",
                    self.port_name(port)
                ),
            };
            problems.push(format!("{count} routes, such as {example}, are unreachable because {cause}"));
        }
    }
}
