//! The text of our nftables table. It touches no other table, so it cannot undo another's drop.

use std::{fmt::Display, net::IpAddr};

use qspn_gateway::MAX_TUNNELS;
use qspn_hier::Prefix;

use super::devices::{self, PORT};
use crate::{
    interfaces::devices::{GATEWAY_IN, GATEWAY_OUT},
    netlink::message::IpFamily,
    prefix_kinds::{family_of, outermost},
    probes::packet::{FIRST_PORT, LAST_PORT},
    rules::prefixes::MARK_MASK,
    sharing::DNS_RELAY_PORT,
    tables::PrefixTables,
};

/// The provider's side of a home router is there too.
const PRIVATE: [&str; 5] = ["10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "100.64.0.0/10", "fc00::/7"];
/// A limit has to let through the largest packet that the kernel merges from several.
const BURST: u32 = 1 << 16;

pub struct Ruleset {
    pub tables: PrefixTables,
    /// The family that tunnels run over.
    pub outer: IpFamily,
    /// By their interfaces' names.
    pub mesh: Vec<String>,
    pub uplinks: Vec<String>,
    /// The host's networks that it does not announce.
    pub home: Vec<Prefix>,
    pub targets: Vec<IpAddr>,
    /// Only these IPv6 sources are masqueraded, so that the host's public networks keep their addresses.
    pub ipv6_sources: Vec<Prefix>,
    /// In bits a second, each way.
    pub limit: Option<u64>,
    /// The LANs' IPv4 networks that the mesh has no route to, and the address that they hide behind.
    pub masqueraded: Vec<(String, Prefix)>,
    pub mesh_ipv4: Option<IpAddr>,
    /// The LANs that the mesh may open no connection to.
    pub private: Vec<String>,
}

fn set(items: impl IntoIterator<Item = impl Display>) -> Option<String> {
    let items = Vec::from_iter(items.into_iter().map(|item| item.to_string()));
    (!items.is_empty()).then(|| format!("{{ {} }}", items.join(", ")))
}

/// nft's strings have no escapes, so a name that would mean something there is left out.
fn names<'a>(names: impl IntoIterator<Item = &'a str>) -> Option<String> {
    let is_special = |letter: char| "\"\\*".contains(letter) || letter.is_control();
    set(names.into_iter().filter(|name| !name.contains(is_special)).map(|name| format!("\"{name}\"")))
}

fn keyword(family: IpFamily) -> &'static str {
    if family == IpFamily::V4 { "ip" } else { "ip6" }
}

impl Ruleset {
    /// It replaces the table in one step.
    pub fn text(&self) -> String {
        let name = self.tables.nftables();
        let mut text = format!("table inet {name}\ndelete table inet {name}\ntable inet {name} {{\n");
        let mut counters = [Vec::new(), Vec::new()];
        for (device, side) in [(GATEWAY_IN, "iifname"), (GATEWAY_OUT, "oifname")] {
            for (stage, rules) in ["offered", "passed"].into_iter().zip(&mut counters) {
                text += &format!("counter {device}-{stage} {{\n}}\n");
                rules.push(format!("{side} \"{device}\" ct state new counter name \"{device}-{stage}\""));
            }
        }
        let [offered, passed] = counters;
        let restore = vec![format!("ct direction original ct mark & {MARK_MASK:#x} != 0 jump restore")];
        let chains = [
            ("restore", None, self.restore()),
            ("prerouting", Some(("filter", "prerouting", -150)), restore.clone()),
            ("output", Some(("route", "output", -150)), restore),
            ("input", Some(("filter", "input", -1)), self.input()),
            ("forward", Some(("filter", "forward", -200)), [self.forward(), offered].concat()),
            ("forwarded", Some(("filter", "forward", 1000)), passed),
            ("remember", Some(("filter", "postrouting", -150)), self.remember()),
            ("postrouting", Some(("nat", "postrouting", 100)), [self.hiding(), self.masquerading()].concat()),
        ];
        for (chain, hook, rules) in chains.into_iter().filter(|it| !it.2.is_empty()) {
            let hook = hook.map(|(kind, hook, priority)| format!("type {kind} hook {hook} priority {priority};"));
            text += &format!("chain {chain} {{\n{}\n{}\n}}\n", hook.unwrap_or_default(), rules.join("\n"));
        }
        text + "}\n"
    }

    fn marks(&self) -> impl Iterator<Item = (usize, u32)> {
        (0..MAX_TUNNELS).map(|slot| (slot, self.tables.tunnel_mark(slot)))
    }

    /// A connection is marked with the tunnel that it first leaves by.
    fn remember(&self) -> Vec<String> {
        let mut rules =
            vec![format!("oifname != \"{GATEWAY_OUT}\" return"), format!("ct mark & {MARK_MASK:#x} != 0 return")];
        for ((slot, mark), family) in self.marks().flat_map(|it| [(it, IpFamily::V4), (it, IpFamily::V6)]) {
            let (hop, ip) = (devices::next_hop(family, slot), keyword(family));
            rules.push(format!("meta nfproto {} rt {ip} nexthop {hop} ct mark set ct mark | {mark:#x}", family.name()));
        }
        rules
    }

    /// Its later packets get that mark, by which a rule leads them there.
    fn restore(&self) -> Vec<String> {
        let rule = |(_, mark)| {
            format!("ct mark & {MARK_MASK:#x} == {mark:#x} meta mark set meta mark & {:#x} | {mark:#x}", !MARK_MASK)
        };
        self.marks().map(rule).collect()
    }

    fn input(&self) -> Vec<String> {
        let others =
            names(self.mesh.iter().map(String::as_str)).map_or(String::new(), |mesh| format!("iifname != {mesh} "));
        vec![
            format!("{others}udp dport {PORT} drop"),
            format!("{others}iifname != \"lo\" meta l4proto {{ tcp, udp }} th dport {DNS_RELAY_PORT} drop"),
            format!("iifname \"{GATEWAY_IN}\" meta l4proto != {{ icmp, icmpv6 }} drop"),
            format!("iifname \"{GATEWAY_OUT}\" drop"),
        ]
    }

    fn forward(&self) -> Vec<String> {
        const SYN: &str = "tcp flags & syn == syn";
        let mut rules =
            vec![format!("iifname \"{GATEWAY_OUT}\" drop"), format!("{SYN} tcp option maxseg size set rt mtu")];
        // The answer comes the plain way, but tells what size the other end may send through the tunnel.
        for (family, headers) in [(IpFamily::V4, 40), (IpFamily::V6, 60)] {
            let (size, family) = (devices::mtu(self.outer) - headers, family.name());
            rules.push(format!(
                "meta nfproto {family} {SYN} ct mark & {MARK_MASK:#x} != 0 tcp option maxseg size set {size}"
            ));
        }
        let mesh = names(self.mesh.iter().map(String::as_str).chain([GATEWAY_IN])).unwrap_or_default();
        let private = names(self.private.iter().map(String::as_str));
        rules.extend(private.map(|lans| format!("iifname {mesh} oifname {lans} ct direction original reject")));
        let uplinks = names(self.uplinks.iter().map(String::as_str));
        let private = PRIVATE.iter().filter_map(|text| text.parse().ok());
        let outside = outermost(private.chain(self.home.iter().copied()).collect());
        for family in [IpFamily::V4, IpFamily::V6] {
            let (ip, of_family) =
                (keyword(family), |all: &[Prefix]| set(all.iter().filter(|&&it| family_of(it) == family)));
            if let Some((uplinks, outside)) = uplinks.as_ref().zip(of_family(&outside)) {
                let out = format!("iifname {mesh} oifname {uplinks}");
                // Checks have to pass, even to a private target, and with the limit reached.
                if let Some(targets) = set(self.targets.iter().filter(|&&it| IpFamily::of(it) == family)) {
                    let to = format!("{out} {ip} daddr {targets}");
                    rules.push(format!(
                        "{to} meta l4proto {{ icmp, icmpv6 }} meta length < 128 limit rate 50/second accept"
                    ));
                    rules.push(format!(
                        "{to} udp dport {FIRST_PORT}-{LAST_PORT} meta length < 128 limit rate 50/second accept"
                    ));
                }
                rules.push(format!("{out} {ip} daddr {outside} ct direction original reject"));
            }
            let home = of_family(&outermost(self.home.clone()));
            rules.extend(home.map(|home| {
                format!("iifname {mesh} oifname != {mesh} {ip} daddr {home} ct direction original reject")
            }));
        }
        let Some(uplinks) = uplinks else { return rules };
        rules.push(format!(
            "iifname {uplinks} oifname {mesh} ct state != {{ established, related }} ct status dnat accept"
        ));
        rules.push(format!("iifname {uplinks} oifname {mesh} ct state != {{ established, related }} drop"));
        for (bits, (from, to)) in
            self.limit.into_iter().flat_map(|bits| [(bits, (&mesh, &uplinks)), (bits, (&uplinks, &mesh))])
        {
            rules.push(format!(
                "iifname {from} oifname {to} limit rate over {} bytes/second burst {BURST} bytes drop",
                bits / 8
            ));
        }
        rules
    }

    /// The address is named, since the mesh's interfaces have none that `masquerade` could take.
    fn hiding(&self) -> Vec<String> {
        let mesh = names(self.mesh.iter().map(String::as_str).chain([GATEWAY_OUT])).unwrap_or_default();
        let rule = |(lan, network): &(String, Prefix)| {
            Some(format!(
                "iifname {} oifname {mesh} ip saddr {network} snat ip to {}",
                names([&**lan])?,
                self.mesh_ipv4?
            ))
        };
        self.masqueraded.iter().filter_map(rule).collect()
    }

    fn masquerading(&self) -> Vec<String> {
        let Some(uplinks) = names(self.uplinks.iter().map(String::as_str)) else { return Vec::new() };
        let sources = set(outermost(self.ipv6_sources.clone())).map_or(String::new(), |it| format!("ip6 saddr {it} "));
        vec![
            format!("oifname {uplinks} meta nfproto ipv4 masquerade"),
            format!("oifname {uplinks} meta nfproto ipv6 {sources}masquerade"),
        ]
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_name_that_nft_would_read_as_more_is_left_out() {
        assert_eq!(super::names(["a\";flush", "wan*", "eth0.2"]).unwrap(), "{ \"eth0.2\" }");
    }
}
