//! What dnsmasq is to serve, and its options for that.

use std::{
    net::{IpAddr, Ipv4Addr},
    path::PathBuf,
};

use qspn_hier::Prefix;

use crate::sharing::DNS_RELAY_PORT;

#[derive(Clone, PartialEq, Eq)]
pub struct ServedLan {
    pub name: String,
    pub index: u32,
    pub mac: Option<[u8; 6]>,
    /// The router's address, and its network.
    pub ipv4: Option<(Ipv4Addr, Prefix)>,
}

#[derive(Clone, PartialEq, Eq)]
pub struct DhcpPlan {
    pub lans: Vec<ServedLan>,
    /// With none, the daemon has no responder, and dnsmasq asks the host's resolvers itself.
    pub domain: Option<String>,
    pub router_name: Option<String>,
    /// If the system's own server has the job.
    pub foreign_leases: Option<PathBuf>,
    /// The IPv6 networks from before a renumbering. A dnsmasq that has seen them go tells the clients by itself.
    pub deprecated: Vec<Prefix>,
}

/// The first and last address to lease. A network that has room keeps some at each end for fixed hosts.
fn range(network: Prefix) -> Option<[Ipv4Addr; 2]> {
    let IpAddr::V4(start) = network.start() else { return None };
    let (start, last) = (start.to_bits(), u32::MAX.unbounded_shr(network.length().into()));
    let (low, high) = if last >= 63 { (10, 5) } else { (1, 1) };
    Some([start + low, start + last.checked_sub(high)?].map(Ipv4Addr::from_bits))
}

impl DhcpPlan {
    pub fn calls_for_restart(&self, old: &Self) -> bool {
        Self { deprecated: old.deprecated.clone(), ..self.clone() } != *old
    }

    /// They are arguments and not lines of a file, so that no name or path needs quoting.
    pub fn options(&self) -> Vec<String> {
        const FIXED: [&str; 17] = [
            "keep-in-foreground",
            "conf-file=/dev/null",
            "log-facility=-",
            "quiet-dhcp",
            "quiet-dhcp6",
            "quiet-ra",
            "bind-dynamic",
            "except-interface=lo",
            "no-hosts",
            "domain-needed",
            "enable-ra",
            // Clients then keep their addresses through a reboot, which loses the leases.
            "dhcp-authoritative",
            // DHCP cannot tell clients of a new network, so they have to ask often. The lease itself outlasts an outage.
            "dhcp-option=option:T1,60",
            "dhcp-option=option:T2,120",
            // A client with one of these names would become the others' proxy or router.
            "dhcp-name-match=set:reserved,wpad",
            "dhcp-name-match=set:reserved,isatap",
            "dhcp-ignore-names=tag:reserved",
        ];
        let mut options = Vec::from(FIXED.map(String::from));
        for ServedLan { name, ipv4, .. } in &self.lans {
            options.extend([format!("interface={name}"), format!("dhcp-range=::,constructor:{name},ra-stateless,1h")]);
            let range = ipv4.and_then(|(_, network)| range(network));
            options.extend(range.map(|[first, last]| format!("dhcp-range={first},{last},1h")));
        }
        options
            .extend(self.deprecated.iter().map(|it| format!("dhcp-range={},ra-stateless,64,deprecated", it.start())));
        if let Some(domain) = &self.domain {
            let own = self.router_name.as_ref().map(|name| format!("{name}.{domain}"));
            let search = own.as_ref().map_or(domain.clone(), |own| format!("{own},{domain}"));
            options.extend(own.map(|own| format!("domain={own}")));
            options.push(format!("dhcp-option=option:domain-search,{search}"));
            options.extend(["no-resolv".into(), format!("server=127.0.0.1#{DNS_RELAY_PORT}")]);
        }
        options.into_iter().map(|option| format!("--{option}")).collect()
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_range_fits_its_network() {
        let range = |text: &str| super::range(text.parse().unwrap()).unwrap().map(|ip| ip.to_string()).join(" ");
        assert_eq!(range("192.168.1.0/24"), "192.168.1.10 192.168.1.250");
        assert_eq!(range("10.1.2.4/30"), "10.1.2.5 10.1.2.6");
    }
}
