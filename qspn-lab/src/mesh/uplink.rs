//! A stand-in for a gateway's Internet provider.

use std::net::Ipv4Addr;

use anyhow::{Context, Result};
use netlink_packet_core::NLM_F_CREATE;

use super::{netlink::attribute, network::Mesh};

/// The two ends of an uplink, in a /24 that is set aside for documentation.
const PROVIDER: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 1);
const CUSTOMER: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 2);

impl Mesh {
    /// Makes the last interfaces of two hosts an IPv4 uplink, and has the provider answer at `server`. Each gets a
    /// default route to the other, so the gateway needs no masquerading.
    #[doc(hidden)]
    pub fn set_up_uplink(&self, gateway: usize, provider: usize, server: Ipv4Addr) -> Result<()> {
        for (host, own, other) in [(gateway, CUSTOMER, PROVIDER), (provider, PROVIDER, CUSTOMER)] {
            self.set_up_ipv4(host, own, other)?;
        }
        self.set_address(provider, server.into(), true)
    }

    /// Gives a host's last interface an address in a /24, and the host a default route by `router`.
    #[doc(hidden)]
    pub fn set_up_ipv4(&self, host: usize, own: Ipv4Addr, router: Ipv4Addr) -> Result<()> {
        let interface = self.interfaces(host).pop().with_context(|| format!("host {host} has no link"))?;
        let (netlink, family) = (&self.host(host)?.space.netlink, libc::AF_INET as u8);
        let header = [[family, 24, 0, 0], self.index(host, &interface)?.to_ne_bytes()].concat();
        let done = netlink.ask(libc::RTM_NEWADDR, 0, &[header, attribute(libc::IFA_LOCAL, own.octets())]);
        done.with_context(|| format!("cannot give host {host} an address"))?;
        let kind = [libc::RT_TABLE_MAIN, libc::RTPROT_STATIC, libc::RT_SCOPE_UNIVERSE, libc::RTN_UNICAST];
        let route = [[[family, 0, 0, 0], kind, [0; 4]].concat(), attribute(libc::RTA_GATEWAY, router.octets())];
        let done = netlink.ask(libc::RTM_NEWROUTE, NLM_F_CREATE, &route);
        done.map(drop).with_context(|| format!("cannot give host {host} a default route"))
    }
}
