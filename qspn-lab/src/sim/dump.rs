//! The file that lists the nodes and their routes at the end of a run.

use std::{collections::BTreeMap, net::IpAddr};

use serde::Serialize;

use super::{outcome::Outcome, scenario::Scenario};

#[derive(Serialize)]
struct DumpedNode<'a> {
    id: &'a str,
    address: Option<String>,
    ipv4: Option<IpAddr>,
    ipv6: Option<IpAddr>,
    identities: usize,
    routes: BTreeMap<String, Vec<&'a str>>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    announced: BTreeMap<String, Vec<&'a str>>,
}

impl Outcome {
    /// Writes each live node with the routes that its kernel holds: IPv6, unless that is off. Then the bridges.
    pub fn write_dump(&self, scenario: &Scenario, mut out: impl std::io::Write) -> std::io::Result<()> {
        let (names, plan) = (&scenario.topology.names, scenario.settings.plan);
        out.write_all(b"{\"nodes\":[")?;
        for (count, (id, node)) in names.iter().zip(&self.state).filter(|(_, node)| node.alive).enumerate() {
            let prefix = |start: u128, length| match plan.networks().any(|network| network.start().is_ipv6()) {
                true => format!("{}/{length}", std::net::Ipv6Addr::from_bits(start)),
                false => format!("{}/{length}", std::net::Ipv4Addr::from_bits((start >> 96) as u32)),
            };
            let named = |next: &[u32]| next.iter().map(|&next| names[next as usize].as_str()).collect();
            let routes =
                node.routes.iter().map(|route| (prefix(route.start, route.length), named(&route.next_nodes))).collect();
            let mut announced = BTreeMap::new();
            for (prefix, next) in &node.announced {
                announced.insert(prefix.to_string(), next.iter().map(|&next| names[next].as_str()).collect());
            }
            let ips = || node.address.into_iter().flat_map(|address| plan.hosts(address, None));
            let (ipv4, ipv6) = (ips().find(IpAddr::is_ipv4), ips().find(IpAddr::is_ipv6));
            let address = node.address.map(|address| address.to_string());
            out.write_all(if count == 0 { b"\n" } else { b",\n" })?;
            serde_json::to_writer(
                &mut out,
                &DumpedNode { id, address, ipv4, ipv6, identities: node.identities, routes, announced },
            )?;
        }
        out.write_all(b"\n],\"bridges\":")?;
        serde_json::to_writer(&mut out, &self.bridges)?;
        out.write_all(b"}\n")?;
        out.flush()
    }
}
