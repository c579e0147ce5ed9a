//! Announced prefixes, LANs and uplinks.

use std::net::IpAddr;

use qspn_hier::Prefix;
use qspn_prefix::{MAX_ANNOUNCED, MAX_PREFIXES};

use crate::table::faults;

const ANNOUNCE: &str = "give it a network of your own and put that in `announce`";
const OR_NO_GATEWAY: &str = "with a default route in the main table, or turn `gateway` off";

faults! {
    enum SharingFault;

    TooManyOwn { count: usize } = "too_many_own_prefixes",
        "{count} of this router's prefixes are not announced, because of the limit of {MAX_ANNOUNCED}",
        "narrow `announce`, or announce wider prefixes that hold them; `ntkd prefixes` lists the first of them";
    OverLimit { count: usize, example: String } = "prefixes_over_limit",
        "{count} prefixes, such as {example}, are refused because of the limits of {MAX_ANNOUNCED} for a router and \
         {MAX_PREFIXES} for the mesh",
        "have their owners announce fewer and wider ones, or narrow `accept`";
    Unrouted { count: usize, example: Prefix } = "prefix_unrouted",
        "this host has no route to {count} of the prefixes that it announces, such as {example}, so it drops their \
         traffic",
        "give an interface an address there, add a route, or take the prefix out of `announce`";
    NoSuchInterface { name: String } = "announced_interface_missing",
        "`announce` names the interface {name}, which does not exist", "create it, or correct its name by `ip link`";
    NoCarrier { prefix: Prefix } = "prefix_without_carrier",
        "this router announces {prefix} with no carrier there, and so draws traffic from another that announces it too",
        "see to the cable, or announce it as `interface:NAME`, which follows the carrier";
    TooManyForeignRoutes { count: usize, limit: usize } = "too_many_foreign_routes",
        "traffic from the mesh cannot take {count} of another daemon's routes over the mesh's interfaces, because of \
         the limit of {limit}",
        "have that daemon install fewer and wider ones";
    NoRange { family: &'static str } = "family_not_in_mesh",
        "no {family} prefix is announced, because the mesh has no {family} range", "set {family}_prefix on all nodes";
    Ipv6Off = "prefixes_ipv6_off",
        "no ipv6 prefix is announced, because IPv6 is off on lo", "set the sysctl net.ipv6.conf.lo.disable_ipv6 to 0";
    NoPolicyRouting { family: &'static str } = "no_policy_routing",
        "no {family} prefix is announced, because the kernel has no policy routing",
        "use one with multiple routing tables";
    DefaultRejects { family: &'static str } = "default_route_rejects",
        "this host's {family} default route rejects packets, and hides announced routes from it", "remove it";
    EarlierRule { family: &'static str, priority: u32 } = "earlier_rule",
        "the {family} rule of priority {priority} comes before ntkd's, and may lead the mesh's traffic to an uplink \
         that is not shared",
        "give it a higher number";

    NoUplink = "no_uplink",
        "this gateway has no default route to share, other than into the mesh", "bring its uplink up, {OR_NO_GATEWAY}";
    NoListedUplink = "no_uplink",
        "this gateway has no default route to share, by an interface of `gateway_interfaces`",
        "correct that list, or bring its uplink up, {OR_NO_GATEWAY}";
    NoUplinkForTarget { family: &'static str, target: IpAddr } = "no_uplink",
        "this gateway has no default route for {family}", "bring its uplink up, or take {target} out of `gateway_check`";
    /// It is not shared, and the host goes on using it.
    UncheckedUplink { family: &'static str, interface: String, error: String } = "uplink_cannot_be_checked",
        "the {family} uplink {interface}: it cannot be checked ({error})", "grant ntkd CAP_NET_RAW";
    GatewayClash { prefix: Prefix } = "gateway_clash",
        "another router announces {prefix}, where this gateway has a route of its own, so answers from the Internet \
         may not reach that LAN",
        "renumber one of the two, or if it is one network, announce it here too";
    UplinkInAnnounced { interface: String, prefix: Prefix } = "uplink_into_mesh",
        "the uplink {interface} is in {prefix}, which another router announces, so it may lead back into the mesh",
        "if so, plug it into a line of its own, or turn `gateway` off";
    StaleConnections { family: &'static str, error: String } = "connections_not_cleared",
        "{family} connections from before the way to the Internet changed may stay dead, since their tracking cannot \
         be cleared ({error})",
        "load the kernel module nf_conntrack_netlink (kmod-nf-conntrack-netlink), and run `ntkd reload`";
}

faults! {
    /// Why an uplink is not shared or not used.
    enum UplinkFault;

    CannotCheck { error: String } = "uplink_cannot_be_checked",
        "it cannot be checked ({error})", "grant ntkd CAP_NET_RAW";
    NoCarrier = "uplink_no_carrier", "it is dead, with no carrier", "see to its cable or modem";
    IntoMesh = "uplink_into_mesh",
        "it leads back into the mesh, by the LAN of another router, so its checks prove nothing",
        "plug it into a line of its own, or turn `gateway` off";
    Recovering = "uplink_recovering",
        "it failed of late", "wait, since it returns once its checks have passed for a while";
    Dead { targets: String } = "uplink_dead",
        "it is dead, with no answer from {targets}", "mend the line, or set `gateway_check` to hosts that answer pings";
    NotMasqueraded { command: String } = "uplink_not_masqueraded",
        "masquerading is missing, so only its own address gets answers", "run `{command}`";
}

faults! {
    /// Each cause follows the LAN's name.
    enum LanFault;

    Missing = "lan_missing", "does not exist", "create the interface, or correct its name in `lan`";
    Down = "lan_down", "is down", "bring it up with `ip link set`, or take it out of `lan`";
    HasMaster { master: String } = "lan_has_master",
        "is a port of {master}, which takes its packets", "put {master} in its place in `lan`";
    Ipv6Off = "lan_ipv6_off", "has IPv6 off", "set its sysctl disable_ipv6 to 0 and its MTU to 1280 or more";
    MetricTooLow = "lan_metric_too_low", "cannot be reached over IPv6", "set route_metric to 2 or more, and restart";
    PoolFull { pool: qspn_hier::Prefix } = "lan_pool_full", "gets no IPv4 network, since all of {pool} is taken",
        "give `lan_pool` a wider or another private range; `ntkd prefixes` shows who has this one";
    Unrouted { network: qspn_hier::Prefix } = "lan_unrouted", "has {network}, to which the mesh has no way back",
        "set firewall = true to masquerade it, or announce it, or take its address off the interface";
    OtherServer { server: std::net::Ipv4Addr } = "other_dhcp_server",
        "has another DHCP server, at {server}, whose clients may not get through this router",
        "switch that server off, or set dhcp = false";
    LevelsLeaveNone { left: String, ipv6_length: u8, ipv4_length: u8 } = "lan_no_network",
        "gets no network, since the levels leave a node only {left}, and it needs a /{ipv6_length} of IPv6 or a \
         /{ipv4_length} of IPv4",
        "{ANNOUNCE}, or use smaller levels or a shorter prefix on all nodes";
    NodeFull { family: &'static str, length: u8, capacity: usize } = "lan_no_network",
        "gets no {family} network, since this node's /{length} has room for only {capacity}",
        "bridge it with another LAN, or take it out of `lan`, {ANNOUNCE}";
}
