//! The ways that the firewall closes, and how to open them.

use std::fs;

use ntkd_problems::{ForwardingFault, Problem};
use qspn_core::probe::Device;
use qspn_forwarding::Crossing;

use crate::{kernel::state::Kernel, netlink::message::IpFamily, probes::firewall::Firewall};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Transit,
    ToUplink,
    FromUplink,
    FromLan,
}

/// The blocked ways of one kind and family, by their interfaces' names.
#[derive(PartialEq, Eq)]
struct Ways<'a> {
    kind: Kind,
    from: Vec<&'a str>,
    to: Vec<&'a str>,
}

impl Kernel {
    pub fn forwarding_problems(&self) -> Vec<Problem> {
        let mut problems = Vec::new();
        for kind in [Kind::Transit, Kind::ToUplink, Kind::FromUplink, Kind::FromLan] {
            let [ipv4, ipv6] = [IpFamily::V4, IpFamily::V6].map(|family| self.blocked_ways(kind, family));
            let mut add = |ways: Option<Ways>, families: &[IpFamily]| {
                problems.extend(ways.map(|ways| ways.problem(families, &self.probes.firewalls)));
            };
            if ipv4 == ipv6 {
                add(ipv4, &[IpFamily::V4, IpFamily::V6]);
            } else {
                add(ipv4, &[IpFamily::V4]);
                add(ipv6, &[IpFamily::V6]);
            }
        }
        problems
    }

    fn blocked_ways(&self, kind: Kind, family: IpFamily) -> Option<Ways<'_>> {
        let (findings, mut ends) = (&self.probes.findings, [Vec::new(), Vec::new()]);
        for &Crossing { from, to, .. } in findings.blocked.iter().filter(|it| it.is_ipv4 == (family == IpFamily::V4)) {
            let its_kind = match (from, to) {
                (Device::Edge(index), _) if self.prefixes.status().host.routes.uplink_indexes.contains(&index) => {
                    Kind::FromUplink
                }
                (Device::Edge(_), _) => Kind::FromLan,
                (_, Device::Edge(_)) => Kind::ToUplink,
                _ => Kind::Transit,
            };
            for (names, device) in ends.iter_mut().zip([from, to]).filter(|_| its_kind == kind) {
                let devices = match device {
                    Device::Port(port) => Vec::from_iter(self.interfaces.port(port)),
                    Device::Edge(index) => Vec::from_iter(self.interfaces.device(index)),
                    Device::AnyPort => self.interfaces.ports().map(|(_, device)| device).collect(),
                };
                for name in devices.into_iter().map(|device| device.interface.name.as_str()) {
                    if let Err(at) = names.binary_search(&name) {
                        names.insert(at, name);
                    }
                }
            }
        }
        let [from, to] = ends;
        (!from.is_empty() && !to.is_empty()).then_some(Ways { kind, from, to })
    }
}

/// The operator pastes a cure into a shell, so a name that would mean something there gives way to `stand_in`.
pub(super) fn plain<'a>(name: &'a str, stand_in: &'a str) -> &'a str {
    if name.chars().all(|letter| letter.is_ascii_alphanumeric() || "._-".contains(letter)) { name } else { stand_in }
}

impl Ways<'_> {
    fn problem(&self, families: &[IpFamily], firewalls: &[Vec<Firewall>; 2]) -> Problem {
        let mut cures = Vec::new();
        for &family in families {
            let is_off = |name: &&&str| {
                fs::read(format!("/proc/sys/net/ipv4/conf/{name}/forwarding")).is_ok_and(|it| it == b"0\n")
            };
            if let Some(name) = self.from.iter().find(is_off).filter(|_| family == IpFamily::V4) {
                cures.push(format!("run `sysctl -w net/ipv4/conf/{}/forwarding=1`", plain(name, "IFACE")));
                continue;
            }
            for cure in firewalls[family.index()].iter().map(|firewall| self.cure(firewall, family)) {
                if !cures.contains(&cure) {
                    cures.push(cure);
                }
            }
        }
        if cures.is_empty() {
            cures.push("no forward chain was found, so look at other hooks, `tc` filters and `ip rule`".into());
        }
        let cure = cures.join(", and ");
        let fault = match self.kind {
            Kind::Transit => ForwardingFault::Transit { cure },
            Kind::ToUplink => ForwardingFault::Uplink { cure },
            Kind::FromUplink => ForwardingFault::Replies { cure },
            Kind::FromLan => ForwardingFault::Lan { cure },
        };
        let families = Vec::from_iter(families.iter().map(|family| family.name())).join(" and ");
        Problem::Forwarding(fault, families, self.from.join(" or "), self.to.join(" or "))
    }

    /// What to let pass: from which interfaces, to which, and whether only replies. That has the way back too, which is
    /// most likely closed as well, and cannot always be tested.
    fn openings(&self) -> Vec<(Vec<&str>, Vec<&str>, bool)> {
        let [from, to] =
            [&self.from, &self.to].map(|names| Vec::from_iter(names.iter().map(|name| plain(name, "IFACE"))));
        let both = [from.clone(), to.iter().copied().filter(|name| !from.contains(name)).collect()].concat();
        match self.kind {
            Kind::Transit => vec![(both.clone(), both, false)],
            Kind::FromUplink => vec![(from, to, true)],
            kind => vec![(from.clone(), to.clone(), false), (to, from, kind == Kind::ToUplink)],
        }
    }

    fn cure(&self, firewall: &Firewall, family: IpFamily) -> String {
        let [first, second] = [self.from[0], self.to[0]].map(|name| plain(name, "IFACE"));
        let for_each_pair = |command: &dyn Fn(&str, &str, bool) -> Option<String>| {
            let commands = self.openings().into_iter().filter_map(|(from, to, is_reply)| match (&from[..], &to[..]) {
                ([from], [to]) => command(from, to, is_reply),
                _ => Some(format!(
                    "for i in {}; do for o in {}; do {}; done; done",
                    from.join(" "),
                    to.join(" "),
                    command("$i", "$o", is_reply)?
                )),
            });
            format!("run `{}`", Vec::from_iter(commands).join("; "))
        };
        let iptables = |chain, is_legacy| {
            let [six, legacy] = [(family == IpFamily::V6, "6"), (is_legacy, "-legacy")]
                .map(|(is_so, text)| if is_so { text } else { "" });
            for_each_pair(&|from, to, is_reply| {
                let state = if is_reply { " -m conntrack --ctstate ESTABLISHED,RELATED" } else { "" };
                Some(format!("ip{six}tables{legacy} -I {chain} -i {from} -o {to}{state} -j ACCEPT"))
            })
        };
        match firewall {
            Firewall::Nftables([family, table, chain]) => {
                let (table, chain) = (plain(table, "TABLE"), plain(chain, "CHAIN"));
                let rules = self.openings().into_iter().map(|(from, to, is_reply)| {
                    let [from, to] = [from, to].map(|names| names.join("\", \""));
                    let state = if is_reply { "ct state established,related " } else { "" };
                    format!("insert rule {family} {table} {chain} iifname {{ \"{from}\" }} oifname {{ \"{to}\" }} {state}accept")
                });
                format!("run `nft '{}'`", Vec::from_iter(rules).join("; "))
            }
            &Firewall::Iptables(is_legacy) => iptables("FORWARD", is_legacy),
            &Firewall::Docker(is_legacy) => {
                format!("Docker has closed forwarding, so {}", iptables("DOCKER-USER", is_legacy))
            }
            Firewall::Ufw if self.kind == Kind::FromUplink => {
                "restore ufw's rule for RELATED,ESTABLISHED in /etc/ufw/before.rules".into()
            }
            Firewall::Ufw => for_each_pair(&|from, to, is_reply| {
                (!is_reply).then(|| format!("ufw route allow in on {from} out on {to}"))
            }),
            Firewall::Firewalld if self.kind == Kind::Transit => format!(
                "put the mesh's interfaces in one zone of firewalld's, as by `firewall-cmd --permanent --zone=ZONE \
                 --change-interface={first}`, and run `firewall-cmd --permanent --zone=ZONE --add-forward; firewall-cmd --reload`"
            ),
            Firewall::Firewalld => format!(
                "give firewalld a policy (`firewall-cmd --permanent --new-policy`) with the zone of {first} as its ingress, that \
                 of {second} as its egress and the target ACCEPT, and run `firewall-cmd --reload`"
            ),
            Firewall::OpenWrt if self.kind == Kind::Transit => {
                "in /etc/config/firewall, put the mesh's interfaces in one zone with `option forward ACCEPT`, and run \
                 `service firewall reload`"
                    .into()
            }
            Firewall::OpenWrt => format!(
                "in /etc/config/firewall, add a `config forwarding` from the zone of {first} to that of {second}, and run \
                 `service firewall reload`"
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cure_has_no_name_that_a_shell_would_run() {
        let ways = Ways { kind: Kind::Transit, from: vec!["a';id'", "wlan0"], to: vec!["wlan0"] };
        let nftables = Firewall::Nftables(["inet", "$(id)", "forward"].map(String::from));
        assert_eq!(
            ways.cure(&nftables, IpFamily::V4),
            r#"run `nft 'insert rule inet TABLE forward iifname { "IFACE", "wlan0" } oifname { "IFACE", "wlan0" } accept'`"#
        );
    }
}
