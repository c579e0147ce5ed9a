//! What keeps the host's kernel from forwarding as the maps say.

use std::net::IpAddr;

use qspn_hier::Prefix;

use crate::table::faults;

const IPV6_OFF: &str = "or set ipv6_prefix = \"off\" on all nodes";

faults! {
    enum HostFault;

    AddressClash { ip: IpAddr, length: u8, network: Prefix, family: &'static str } = "address_clash",
        "this host's address {ip}/{length} clashes with the mesh's {network}, so each hides part of the other",
        "remove it, or set {family}_prefix (--{family}-prefix) to a free range on all nodes; if it is an uplink's, \
         that may lead back into the mesh by another router's LAN";
    RouteClash { prefix: Prefix, network: Prefix, family: &'static str } = "route_clash",
        "this host's route to {prefix} clashes with the mesh's {network}, so each hides part of the other",
        "remove it, or set {family}_prefix (--{family}-prefix) to a free range on all nodes";
    SysctlReadOnly { path: String, value: String } = "sysctl_read_only",
        "forwarding cannot be turned on fully, since /proc/sys is not writable",
        "set /proc/sys/net/{path} to {value} from outside";
    Refuses { count: usize, reason: String } = "kernel_refuses",
        "the kernel refuses {count} routes, addresses or devices ({reason})",
        "remove what is in their way, or use a kernel that has what they need";
    Unreadable { reason: String } = "kernel_unreadable",
        "lost routes are not repaired ({reason})", "see `dmesg`, and free some memory";
    Hangs = "kernel_hangs",
        "routes are not being changed, because a call to the kernel does not return",
        "look in `dmesg` for a hung driver, or a hung file system under the control socket";
    Interference = "interference",
        "another program keeps removing or replacing the mesh's routes or turning forwarding off",
        "find it with `ip monitor` and stop it (in systemd-networkd, ManageForeignRoutes=no)";
    Networkd { interface: String, settings: String } = "networkd_deletes_routes",
        "systemd-networkd manages {interface}, and deletes the mesh's routes or rules whenever it restarts",
        "put {settings} under [Network] in /etc/systemd/networkd.conf, and restart it";
}

faults! {
    /// Why routes are unreachable.
    enum RoutesFault;

    HostWithoutIpv6 = "routes_ipv6_off",
        "IPv6 is off on lo", "set the sysctl net.ipv6.conf.lo.disable_ipv6 to 0, {IPV6_OFF}";
    PortWithoutIpv6 { port: String } = "routes_ipv6_off",
        "IPv6 is off on {port}", "set its sysctl disable_ipv6 to 0 and its MTU to 1280 or more, {IPV6_OFF}";
    Ipv4Peer { port: String } = "routes_ipv4_peer",
        "the neighbour on {port} is known by an IPv4 address", "give `peers` IPv6 addresses, {IPV6_OFF}";
    SmallTunnel { port: String, mtu: u32 } = "routes_small_tunnel",
        "the tunnel for internal addresses is too small for IPv6", "raise the MTU of {port} to {mtu}";
    NoNextHop { port: String } = "routes_no_next_hop",
        "their next hop on {port} cannot be used", "bring the interface up, or restart ntkd if it is";
}

faults! {
    /// Why internal addresses do not cross a link.
    enum LaneFault;

    CannotProbe { error: String } = "tunnel_cannot_be_probed",
        "the tunnel that it needs cannot be probed ({error})", "grant ntkd CAP_NET_RAW and AF_PACKET";
    NeighbourLacksTunnel = "tunnel_missing_at_neighbour",
        "it needs a tunnel, which the neighbour lacks", "upgrade its ntkd, or grant that CAP_NET_RAW";
    NoLinkLocalAddress = "tunnel_needs_ipv6", "it needs a tunnel", "turn IPv6 on there, with a link-local address";
    TunnelRefused { reason: String, udp_port: u16 } = "tunnel_refused",
        "{reason}", "use a kernel with VXLAN (kmod-vxlan), and leave UDP port {udp_port} free";
    TunnelBlocked { udp_port: u16 } = "tunnel_blocked",
        "probes pass neither directly nor through the tunnel",
        "let UDP port {udp_port} in over IPv6 at both ends, and see `ntkd status` there";
}
