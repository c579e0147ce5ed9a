//! Leases and DNS for the LANs' clients.

use crate::table::faults;

faults! {
    enum DhcpFault;

    Missing = "dnsmasq_missing", "the LANs' clients get no leases, since dnsmasq is not installed",
        "install it (on Debian dnsmasq-base), or set dhcp = false";
    PortTaken { port: u16 } = "dhcp_port_taken",
        "the LANs' clients get no leases, since another program has port {port} there",
        "stop what `ss -tulpn` shows on that port, or keep it off the LANs, as with dnsmasq's bind-dynamic and \
         except-interface";
    Failed { error: String } = "dnsmasq_failed", "the LANs' clients get no leases, since dnsmasq has ended ({error})",
        "it is started again by itself; if it keeps ending, set log_level = \"debug\" to see its lines";
    RelayClosed { port: u16, error: String } = "dns_relay_closed",
        "clients' DNS queries cannot be taken on port {port} ({error})", "stop what `ss -tulpn` shows there";
    NoResolver { file: String, port: u16 } = "no_resolver",
        "the LANs' clients get no public names, since neither a resolver of this router's nor a gateway answers",
        "name a resolver in {file}, or ask the gateway's owner to set firewall = true and to let port {port} in from \
         the mesh";
    NoResolverForMesh { file: String } = "no_resolver",
        "this gateway cannot resolve public names for the mesh, since none of its resolvers answers",
        "name one that does in {file}";
}
