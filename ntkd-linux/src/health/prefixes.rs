//! What the host shares, and what is wrong with that.

use ntkd_problems::{Problem, SharingFault, UplinkFault};
use qspn_hier::Prefix;
use qspn_prefix::{
    covers,
    modes::RoutingMode,
    uplinks::{Slot, UplinkState},
};

use super::forwarding::plain;
use crate::{
    host::routes::RouteKind,
    interfaces::list::Interfaces,
    kernel::state::Kernel,
    netlink::message::IpFamily,
    prefix_kinds::{family_of, is_private},
    prefixes::{
        rule_plan::EntryPriority,
        state::{FamilyState, PrefixStatus},
    },
    report::{OwnPrefix, PrefixSource, SharingReport},
    sharing::Announcement,
    tables::TableId,
    uplinks::{
        choice::Uplinks,
        default_routes::{HostUplink, rejects},
    },
};

impl Kernel {
    pub fn sharing_report(&self) -> SharingReport {
        let PrefixStatus { settings, families, host, modes, own, .. } = self.prefixes.status();
        let mut announced = Vec::new();
        for &prefix in modes.announced() {
            let setting = own.prefixes.get(&prefix).and_then(|&number| settings.announce.get(number));
            let other = if own.prefixes.contains_key(&prefix) { PrefixSource::Pool } else { PrefixSource::Gateway };
            let source = setting.cloned().map_or(other, PrefixSource::Setting);
            let at = announced.partition_point(|other: &OwnPrefix| other.prefix < prefix);
            announced.insert(at, OwnPrefix { prefix, source });
        }
        SharingReport {
            is_gateway: settings.gateway,
            choice: self.gateways_report(),
            families: families.iter().map(|state| state.uplinks.report()).collect(),
            announced,
            unlisted: host.routes.left_out(RouteKind::Named),
            without_carrier: modes.announced().iter().copied().filter(|it| own.without_carrier.contains(it)).collect(),
        }
    }

    /// A gateway's dead uplinks whose networks another router announces.
    pub(super) fn uplinks_in_announced(&self) -> Vec<Problem> {
        let (PrefixStatus { settings, families, host, .. }, mut problems) = (self.prefixes.status(), Vec::new());
        for uplinks in families.iter().map(|state| &state.uplinks).filter(|_| settings.gateway) {
            for (_, HostUplink { uplink, hop, .. }) in
                uplinks.iter().filter(|it| uplinks.selector.state(it.0) == UplinkState::Dead)
            {
                let networks = || host.addresses.iter().filter(|it| it.index == hop.index).filter_map(|it| it.subnet());
                let is_its = |&prefix: &Prefix| {
                    hop.gateway.is_some_and(|ip| prefix.contains(ip)) && networks().any(|it| covers(it, prefix))
                };
                if let Some(prefix) = self.routes.prefixes(TableId::Announced).into_iter().find(is_its) {
                    problems.push(Problem::Sharing(SharingFault::UplinkInAnnounced {
                        interface: uplink.interface.clone(),
                        prefix,
                    }));
                }
            }
        }
        problems
    }
}

pub(super) fn prefix_problems(status: PrefixStatus, interfaces: &Interfaces, problems: &mut Vec<Problem>) {
    let PrefixStatus { settings, families, .. } = status;
    let has_shareable = |uplinks: &Uplinks| uplinks.iter().any(|(slot, _)| uplinks.selector.may_share(slot));
    if settings.gateway && !families.iter().any(|state| has_shareable(&state.uplinks)) {
        let has_list = !settings.gateway_interfaces.is_empty();
        problems.push(Problem::Sharing(if has_list { SharingFault::NoListedUplink } else { SharingFault::NoUplink }));
    } else if settings.gateway {
        for FamilyState { family, uplinks, .. } in families.iter().filter(|it| it.uplinks.iter().next().is_none()) {
            if let Some(&target) = uplinks.targets.first() {
                problems.push(Problem::Sharing(SharingFault::NoUplinkForTarget { family: family.name(), target }));
            }
        }
    }
    for FamilyState { family, uplinks, flows, .. } in families {
        uplink_problems(uplinks, status.networks, problems);
        if let Some(error) = &flows.error {
            let (family, error) = (family.name(), error.to_string());
            problems.push(Problem::Sharing(SharingFault::StaleConnections { family, error }));
        }
    }
    if let count @ 1.. = status.host.routes.left_out(RouteKind::OnMesh)
        && families.iter().any(|state| status.modes.mode(state.family.into()) == RoutingMode::Guarded)
    {
        problems.push(Problem::Sharing(SharingFault::TooManyForeignRoutes { count, limit: RouteKind::OnMesh.limit() }));
    }
    problems.extend(families.iter().filter_map(|state| rule_fault(status, state.family)).map(Problem::Sharing));
    // Routers often share their settings, whether or not each has the interface. So only a total blank counts.
    for announcement in settings.announce.iter().filter(|_| status.own.prefixes.is_empty()) {
        if let Announcement::Interface(name) = announcement
            && !name.contains(['*', '?'])
            && name != "lo"
            && interfaces.list().all(|interface| interface.name != *name)
        {
            problems.push(Problem::Sharing(SharingFault::NoSuchInterface { name: name.clone() }));
        }
    }
    let is_fixed = |&prefix: &Prefix| settings.announce.contains(&Announcement::Fixed(prefix));
    let unrouted = Vec::from_iter(status.own.unrouted.iter().copied().filter(is_fixed));
    if let Some(&example) = unrouted.first() {
        problems.push(Problem::Sharing(SharingFault::Unrouted { count: unrouted.len(), example }));
    }
    for family in [IpFamily::V4, IpFamily::V6] {
        problems.extend(family_fault(status, interfaces, family).map(Problem::Sharing));
    }
}

/// An uplink behind those in use loses no traffic, so only the `internet` line of `status` tells of it.
fn uplink_problems(uplinks: &Uplinks, networks: &[Prefix], problems: &mut Vec<Problem>) {
    let rank = |in_use: Vec<&HostUplink>| in_use.first().map_or(usize::MAX, |it| it.uplink.rank);
    let (shared, hosts, family) = (rank(uplinks.shared()), rank(uplinks.hosts()), uplinks.family.name());
    for (slot, HostUplink { uplink, .. }) in uplinks.iter() {
        let (may_share, interface) = (uplinks.selector.may_share(slot), uplink.interface.clone());
        let (effect, matters) = match may_share {
            true => ("shared", uplink.rank <= shared),
            false => ("used", uplink.rank <= hosts && !uplinks.targets.is_empty()),
        };
        if !matters {
            continue;
        }
        if !may_share && let Some(error) = uplinks.check_error(slot) {
            let error = error.to_string();
            problems.push(Problem::Sharing(SharingFault::UncheckedUplink { family, interface, error }));
        } else if let Some(fault) = why_unused(uplinks, slot, &interface, networks) {
            let has_twin = uplinks.iter().any(|(other, it)| other != slot && it.uplink.interface == interface);
            let name = match uplink.gateway {
                Some(gateway) if has_twin => format!("{interface} via {gateway}"),
                _ => interface,
            };
            problems.push(Problem::Uplink(fault, family, name, effect));
        }
    }
}

fn why_unused(uplinks: &Uplinks, slot: Slot, interface: &str, networks: &[Prefix]) -> Option<UplinkFault> {
    Some(match uplinks.selector.state(slot) {
        UplinkState::Shared | UplinkState::Standby | UplinkState::NotShared | UplinkState::BeneathVpn => return None,
        // It is told with the other ways that the firewall closes.
        UplinkState::NotForwarded => return None,
        UplinkState::Checking => UplinkFault::CannotCheck { error: uplinks.check_error(slot)?.to_string() },
        UplinkState::NoCarrier => UplinkFault::NoCarrier,
        UplinkState::IntoMesh => UplinkFault::IntoMesh,
        _ if uplinks.selector.is_recovering(slot) => UplinkFault::Recovering,
        UplinkState::Dead => {
            UplinkFault::Dead { targets: Vec::from_iter(uplinks.targets.iter().map(ToString::to_string)).join(", ") }
        }
        UplinkState::NotMasqueraded => {
            UplinkFault::NotMasqueraded { command: masquerade_command(uplinks.family, interface, networks) }
        }
    })
}

fn masquerade_command(family: IpFamily, interface: &str, networks: &[Prefix]) -> String {
    let interface = plain(interface, "UPLINK");
    let table = if family == IpFamily::V4 { "ip ntkd" } else { "ip6 ntkd" };
    // The host's public IPv6 networks are to keep their addresses.
    let has_private_range = networks.iter().any(|&it| family_of(it) == family && is_private(it));
    let sources = if family == IpFamily::V6 && has_private_range { "ip6 saddr fc00::/7 " } else { "" };
    format!(
        "nft 'add table {table}; add chain {table} out {{ type nat hook postrouting priority 100; }}; add rule {table} \
         out {sources}oifname \"{interface}\" masquerade'"
    )
}

fn rule_fault(status: PrefixStatus, family: IpFamily) -> Option<SharingFault> {
    let mode = status.modes.mode(family.into());
    if mode == RoutingMode::Guarded
        && let Some(priority) = EntryPriority::among(&status.rules.foreign, family).preceded_by
    {
        return Some(SharingFault::EarlierRule { family: family.name(), priority });
    }
    // A rule can pass over a default route only if that has a next hop.
    let rejects = status.host.main_defaults(family).first().is_some_and(|route| rejects(route));
    let has_rule = mode == RoutingMode::Guarded || (mode == RoutingMode::Prefixes && family == IpFamily::V4);
    (rejects && has_rule).then_some(SharingFault::DefaultRejects { family: family.name() })
}

/// Why the operator's announcements of a family are not made.
fn family_fault(status: PrefixStatus, interfaces: &Interfaces, family: IpFamily) -> Option<SharingFault> {
    let is_fixed = |it: &Announcement| matches!(*it, Announcement::Fixed(prefix) if family_of(prefix) == family);
    let has_fixed = status.settings.announce.iter().any(is_fixed);
    if status.families.iter().all(|state| state.family != family) {
        has_fixed.then_some(SharingFault::NoRange { family: family.name() })
    } else if family == IpFamily::V6 && !interfaces.has_ipv6() {
        has_fixed.then_some(SharingFault::Ipv6Off)
    } else {
        let shares = status.settings.gateway || !status.settings.announce.is_empty();
        let is_unable = !status.rules.has_policy_routing(family);
        (shares && is_unable).then_some(SharingFault::NoPolicyRouting { family: family.name() })
    }
}
