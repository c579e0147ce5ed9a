//! What the host shares, and what is wrong with that, in words that name the cure.

use qspn_hier::Prefix;
use qspn_prefix::uplinks::{Slot, UplinkState};

use crate::{
    host::routes::RouteKind,
    kernel::state::Kernel,
    netlink::message::IpFamily,
    prefix_kinds::{family_of, is_private},
    prefixes::{
        rule_plan::{EntryPriority, RoutingMode},
        state::FamilyState,
    },
    report::{OwnPrefix, PrefixSource, SharingReport},
    sharing::Announcement,
    uplinks::{
        choice::Uplinks,
        default_routes::{HostUplink, rejects},
    },
};

impl Kernel {
    pub fn sharing_report(&self) -> SharingReport {
        let mut announced = Vec::new();
        for &prefix in &self.prefixes.announced {
            let setting = self.prefixes.own.get(&prefix).and_then(|&number| self.sharing.announce.get(number));
            let source = setting.cloned().map_or(PrefixSource::Gateway, PrefixSource::Setting);
            let at = announced.partition_point(|other: &OwnPrefix| other.prefix < prefix);
            announced.insert(at, OwnPrefix { prefix, source });
        }
        let is_cut_off = |own: &Prefix| self.prefixes.without_carrier.contains(own);
        SharingReport {
            is_gateway: self.sharing.gateway,
            families: self.prefixes.families.iter().map(|state| state.uplinks.report()).collect(),
            announced,
            unlisted: self.prefixes.host.routes.left_out(RouteKind::Named),
            without_carrier: self.prefixes.announced.iter().copied().filter(is_cut_off).collect(),
        }
    }

    pub(crate) fn prefix_problems(&self, problems: &mut Vec<String>) {
        let families = &self.prefixes.families;
        let has_shareable = |uplinks: &Uplinks| uplinks.iter().any(|(slot, _)| uplinks.selector.may_share(slot));
        if self.sharing.gateway && !families.iter().any(|state| has_shareable(&state.uplinks)) {
            let cure = match self.sharing.gateway_interfaces.is_empty() {
                true => "other than into the mesh: bring its uplink up",
                false => "by an interface of `gateway_interfaces`: correct that list, or bring its uplink up",
            };
            problems.push(format!(
                "this gateway has no default route to share, {cure}, with a default route in the main table, or turn \
                 `gateway` off"
            ));
        } else if self.sharing.gateway {
            for FamilyState { family, uplinks, .. } in families.iter().filter(|it| it.uplinks.iter().next().is_none()) {
                problems.extend(uplinks.targets.first().map(|target| {
                    format!(
                        "this gateway has no default route for {}: bring its uplink up, or take {target} out of \
                         `gateway_check`",
                        family.name()
                    )
                }));
            }
        }
        for FamilyState { family, uplinks, flows, .. } in families {
            self.uplink_problems(uplinks, problems);
            problems.extend(flows.error.as_ref().map(|error| {
                format!(
                    "{} connections from before the way to the Internet changed may stay dead, since their tracking \
                     cannot be cleared ({error}): load the kernel module nf_conntrack_netlink \
                     (kmod-nf-conntrack-netlink), and run `ntkd reload`",
                    family.name()
                )
            }));
        }
        if let count @ 1.. = self.prefixes.host.routes.left_out(RouteKind::OnMesh)
            && families.iter().any(|state| state.mode == RoutingMode::Guarded)
        {
            problems.push(format!(
                "traffic from the mesh cannot take {count} of another daemon's routes over the mesh's interfaces, \
                 because of the limit of {}: have that daemon install fewer and wider ones",
                RouteKind::OnMesh.limit()
            ));
        }
        problems.extend(families.iter().filter_map(|state| self.rule_problem(state)));
        let is_fixed = |&prefix: &Prefix| self.sharing.announce.contains(&Announcement::Fixed(prefix));
        let unrouted = Vec::from_iter(self.prefixes.unrouted.iter().copied().filter(is_fixed));
        if let Some(example) = unrouted.first() {
            problems.push(format!(
                "this host has no route to {} of the prefixes that it announces, such as {example}, so it drops their \
                 traffic: give an interface an address there, add a route, or take the prefix out of `announce`",
                unrouted.len()
            ));
        }
        for family in [IpFamily::V4, IpFamily::V6] {
            problems.extend(self.family_problem(family));
        }
    }

    /// An uplink behind those in use loses no traffic, so only the `internet` line of `status` tells of it.
    fn uplink_problems(&self, uplinks: &Uplinks, problems: &mut Vec<String>) {
        let rank = |in_use: Vec<&HostUplink>| in_use.first().map_or(usize::MAX, |it| it.uplink.rank);
        let (shared, hosts) = (rank(uplinks.shared()), rank(uplinks.hosts()));
        for (slot, HostUplink { uplink, .. }) in uplinks.iter() {
            let may_share = uplinks.selector.may_share(slot);
            let (effect, matters) = match may_share {
                true => ("shared", uplink.rank <= shared),
                false => ("used", uplink.rank <= hosts && !uplinks.targets.is_empty()),
            };
            if let Some(error) = uplinks.check_error(slot).filter(|_| matters && !may_share) {
                let name = uplinks.family.name();
                problems.push(format!("the {name} uplink {}: {}", uplink.interface, cannot_check(error)));
            } else if let Some(cause) = self.why_unused(uplinks, slot, &uplink.interface).filter(|_| matters) {
                let (name, interface) = (uplinks.family.name(), &uplink.interface);
                let is_twin = |(other, it): (Slot, &HostUplink)| other != slot && it.uplink.interface == *interface;
                let via = uplink.gateway.filter(|_| uplinks.iter().any(is_twin));
                let via = via.map_or(String::new(), |gateway| format!(" via {gateway}"));
                problems.push(format!("the {name} uplink {interface}{via} is not {effect}, because {cause}"));
            }
        }
    }

    fn why_unused(&self, uplinks: &Uplinks, slot: Slot, interface: &str) -> Option<String> {
        let targets = Vec::from_iter(uplinks.targets.iter().map(ToString::to_string)).join(", ");
        Some(match uplinks.selector.state(slot) {
            UplinkState::Shared | UplinkState::Standby | UplinkState::NotShared | UplinkState::BeneathVpn => {
                return None;
            }
            UplinkState::Checking => cannot_check(uplinks.check_error(slot)?),
            UplinkState::NoCarrier => "it is dead, with no carrier: see to its cable or modem".into(),
            UplinkState::IntoMesh => "it leads back into the mesh, by the LAN of another router, so its checks prove \
                                      nothing: plug it into a line of its own, or turn `gateway` off"
                .into(),
            _ if uplinks.selector.is_recovering(slot) => {
                "it failed of late: wait, since it returns once its checks have passed for a while".into()
            }
            UplinkState::Dead => format!(
                "it is dead, with no answer from {targets}: mend the line, or set `gateway_check` to hosts that answer \
                 pings"
            ),
            UplinkState::NotMasqueraded => format!(
                "masquerading is missing, so only its own address gets answers: run `{}`",
                self.masquerade_command(uplinks.family, interface)
            ),
        })
    }

    fn masquerade_command(&self, family: IpFamily, interface: &str) -> String {
        // The operator pastes this into a shell.
        let is_plain = interface.chars().all(|letter| letter.is_ascii_alphanumeric() || "._-".contains(letter));
        let interface = if is_plain { interface } else { "UPLINK" };
        let table = if family == IpFamily::V4 { "ip ntkd" } else { "ip6 ntkd" };
        // The host's public IPv6 networks are to keep their addresses.
        let has_private_range = self.prefixes.networks.iter().any(|&it| family_of(it) == family && is_private(it));
        let sources = if family == IpFamily::V6 && has_private_range { "ip6 saddr fc00::/7 " } else { "" };
        format!(
            "nft 'add table {table}; add chain {table} out {{ type nat hook postrouting priority 100; }}; add rule \
             {table} out {sources}oifname \"{interface}\" masquerade'"
        )
    }

    fn rule_problem(&self, &FamilyState { family, mode, .. }: &FamilyState) -> Option<String> {
        let name = family.name();
        let preceded_by = EntryPriority::among(&self.prefixes.rules.foreign, family).preceded_by;
        if let Some(priority) = preceded_by.filter(|_| mode == RoutingMode::Guarded) {
            return Some(format!(
                "the {name} rule of priority {priority} comes before ntkd's, and may lead the mesh's traffic to an \
                 uplink that is not shared: give it a higher number"
            ));
        }
        // A rule can pass over a default route only if that has a next hop.
        let rejects = self.prefixes.host.main_defaults(family).first().is_some_and(|route| rejects(route));
        (rejects && (mode == RoutingMode::Guarded || (mode == RoutingMode::Prefixes && family == IpFamily::V4))).then(
            || {
                format!(
                    "this host's {name} default route rejects packets, and hides announced routes from it: remove it"
                )
            },
        )
    }

    /// Why the operator's announcements of a family are not made.
    fn family_problem(&self, family: IpFamily) -> Option<String> {
        let name = family.name();
        let state = self.prefixes.families.iter().find(|state| state.family == family);
        let is_fixed = |it: &Announcement| matches!(*it, Announcement::Fixed(prefix) if family_of(prefix) == family);
        let has_fixed = self.sharing.announce.iter().any(is_fixed);
        let cause = if state.is_none() {
            has_fixed.then(|| format!("the mesh has no {name} range: set {name}_prefix on all nodes"))?
        } else if family == IpFamily::V6 && !self.interfaces.has_ipv6() {
            has_fixed.then_some("IPv6 is off on lo: set the sysctl net.ipv6.conf.lo.disable_ipv6 to 0")?.into()
        } else if !self.prefixes.rules.has_policy_routing(family) {
            let shares = self.sharing.gateway || !self.sharing.announce.is_empty();
            shares.then_some("the kernel has no policy routing: use one with multiple routing tables")?.into()
        } else {
            return None;
        };
        Some(format!("no {name} prefix is announced, because {cause}"))
    }
}

fn cannot_check(error: &std::io::Error) -> String {
    format!("it cannot be checked ({error}): grant ntkd CAP_NET_RAW")
}
