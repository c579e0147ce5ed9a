//! This router's own choice of gateway, its table in nftables, and its drain.

use crate::table::faults;

faults! {
    enum GatewayFault;

    Drained = "drained", "this router is drained, so traffic goes round it", "run `ntkd drain --end` when the work is done";
    DrainedButNeeded { whom: String } = "drained",
        "this router is drained, but still forwards for {whom}, for want of another way",
        "warn them before you switch it off, and run `ntkd drain --end` when the work is done";
    NoFirewall { error: String } = "firewall_not_loaded",
        "the table of `firewall` is not loaded ({error})",
        "install nftables and its kernel modules for NAT, or set firewall = false and masquerade by hand";
    NoTunnels { error: String } = "gateway_tunnel_refused",
        "there can be no tunnels to gateways ({error}), so connections take the plain way or none",
        "install the kernel module vxlan (kmod-vxlan), and grant ntkd CAP_NET_RAW";
    TunnelNotForwarded { device: &'static str } = "gateway_tunnel_not_forwarded",
        "another firewall on this router drops all that is forwarded through the tunnel {device}",
        "have it treat {device} like the mesh's interfaces";
    AllAvoided { family: &'static str } = "all_gateways_avoided",
        "this router and its LANs have no {family} Internet, since no way is known to lead to a gateway that \
         `gateway_avoid` allows",
        "see `ntkd gateways`; another gateway needs firewall = true to be chosen from afar";
    EndsNoTunnels { name: String } = "preferred_gateway_unusable",
        "the preferred gateway {name} is not used, since it ends no tunnels", "ask its owner to set firewall = true";
    TunnelSilent { name: String, port: u16 } = "preferred_gateway_unusable",
        "the preferred gateway {name} is not used, since nothing answers through its tunnel",
        "ask its owner to let UDP port {port} in from the mesh, and to forward from ntkg-in to the uplink";
}
