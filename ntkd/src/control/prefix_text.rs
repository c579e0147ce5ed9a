//! Puts announced prefixes, and the ways to the Internet and to other addresses outside the mesh, into words.

use std::time::Duration;

use crate::view::{
    HostRouteView, InternetView, InternetWay, OutsideView, OutsideWay, PrefixCounts, PrefixUse, PrefixView,
    UplinkStanding, UplinkUse, named,
};

pub(super) const HEADER: [&str; 6] = ["PREFIX", "STATE", "G-NODE", "COST", "ROUTER", "WHY OR WAY"];

fn exits(prefix: &PrefixView) -> String {
    if prefix.next_hops.is_empty() {
        return "with no way at the moment".into();
    }
    let hops = prefix.next_hops.iter();
    Vec::from_iter(
        hops.map(|hop| format!("via {} on {}", named(&hop.via, &hop.name), hop.interface.as_deref().unwrap_or("?"))),
    )
    .join(" and ")
}

fn source(prefix: &PrefixView) -> String {
    match prefix.source.as_deref() {
        None => "by this router".into(),
        Some("gateway") => "as a gateway".into(),
        Some(entry) if entry == prefix.prefix => "as set in announce".into(),
        Some(entry) => format!("from {entry}"),
    }
}

pub(super) fn row(prefix: PrefixView) -> Vec<String> {
    let (state, detail, others) = match prefix.state {
        PrefixUse::Announced => ("announced", source(&prefix), prefix.holders),
        PrefixUse::Taken => ("taken", exits(&prefix), prefix.holders.saturating_sub(1)),
        PrefixUse::Refused => ("refused", prefix.reason.unwrap_or_default(), 0),
    };
    let detail = match others {
        0 => detail,
        1 => format!("{detail}; another g-node has it too"),
        _ => format!("{detail}; {others} other g-nodes have it too"),
    };
    let cost = prefix.cost.map_or("-".into(), |cost| cost.to_string());
    let router = prefix.router_name.or(prefix.router).unwrap_or("-".into());
    vec![prefix.prefix, state.into(), prefix.gnode.unwrap_or("-".into()), cost, router, detail]
}

/// Empty while the mesh has none.
pub(super) fn counts(PrefixCounts { announced, taken, refused, .. }: PrefixCounts) -> String {
    match (announced + taken, refused) {
        (0, 0) => String::new(),
        (_, 0) => format!("{announced} announced, {taken} taken"),
        _ => format!("{announced} announced, {taken} taken, {refused} refused: `ntkd prefixes` says why"),
    }
}

/// As in "in g-node 3.1.*, cost 200, via fe80::1 on eth1".
fn owner(prefix: &PrefixView) -> String {
    match (&prefix.gnode, prefix.cost) {
        (Some(gnode), Some(cost)) if gnode.ends_with('*') => {
            format!("in g-node {gnode}, cost {cost}, {}", exits(prefix))
        }
        (Some(node), Some(cost)) => {
            format!("at node {}, cost {cost}, {}", named(node, &prefix.router_name), exits(prefix))
        }
        _ => exits(prefix),
    }
}

fn uplink(name: &str, state: UplinkStanding, since_s: u64) -> String {
    let since = humantime::format_duration(Duration::from_secs(since_s));
    let state = match state {
        UplinkStanding::NotShared | UplinkStanding::Other => ", not shared".into(),
        UplinkStanding::Checking => ", not shared until a check is answered".into(),
        UplinkStanding::Shared => format!(", shared for {since}"),
        UplinkStanding::Standby => ", on standby".into(),
        UplinkStanding::BeneathVpn => ", not shared in place of the VPN".into(),
        UplinkStanding::NotMasqueraded => ", not shared for want of masquerading".into(),
        UplinkStanding::NotForwarded => ", not shared since the firewall closes it".into(),
        UplinkStanding::IntoMesh => ", not shared since it leads back into the mesh".into(),
        UplinkStanding::NoCarrier => format!(" dead for {since}, with no carrier"),
        UplinkStanding::Dead => format!(" dead for {since}"),
    };
    format!("own uplink on {name}{state}")
}

/// Those that the host uses come first.
fn uplinks(view: &InternetView) -> Option<String> {
    let mut texts = Vec::new();
    for it in [true, false].into_iter().flat_map(|used| view.uplinks.iter().filter(move |it| it.used_by_host == used)) {
        let is_twin = view.uplinks.iter().filter(|other| other.interface == it.interface).count() > 1;
        let via = match it.via {
            Some(via) if is_twin => format!(" via {via}"),
            _ => String::new(),
        };
        texts.push(uplink(&format!("{}{via}", it.interface), it.state, it.since_s));
    }
    if !texts.is_empty() {
        return Some(texts.join("; "));
    }
    // A daemon of release 2 has no list.
    let state = match view.uplink {
        UplinkUse::None => return None,
        UplinkUse::NotShared => UplinkStanding::NotShared,
        UplinkUse::Checking => UplinkStanding::Checking,
        UplinkUse::Shared => UplinkStanding::Shared,
        UplinkUse::NotMasqueraded => UplinkStanding::NotMasqueraded,
        UplinkUse::Dead => UplinkStanding::Dead,
    };
    Some(uplink(view.interface.as_deref()?, state, view.since_s))
}

pub(super) fn internet(view: &InternetView) -> String {
    let uplink = uplinks(view);
    let gateway = view.gateway.as_ref().map(|gateway| format!("the gateway {}", owner(gateway)));
    let parts = match view.way {
        InternetWay::Uplink => [uplink, gateway.map(|gateway| format!("the mesh's traffic takes {gateway}"))],
        InternetWay::Mesh => match view.tunnel.as_ref().zip(gateway.as_ref()) {
            Some((chosen, plain)) => {
                [Some(format!("the gateway {chosen}, through a tunnel; the mesh's traffic takes {plain}")), uplink]
            }
            None => [gateway, uplink],
        },
        InternetWay::None => [Some("none".into()), uplink],
    };
    format!("{}: {}", view.family.replace("ip", "IP"), Vec::from_iter(parts.into_iter().flatten()).join("; "))
}

fn host_route(route: &HostRouteView) -> String {
    if route.local {
        return "is an address of this host".into();
    }
    let name = if route.prefix.ends_with("/0") { "default route".into() } else { format!("route to {}", route.prefix) };
    let via = route.via.map_or(String::new(), |via| format!(" via {via}"));
    let interface = route.interface.as_ref().map_or(String::new(), |name| format!(" on {name}"));
    format!("follows this host's own {name}{via}{interface}")
}

/// What follows the address in the answer of `route`, and any further lines.
pub(super) fn outside(view: &OutsideView) -> Vec<String> {
    let host = view.host_route.as_ref().map(host_route);
    let mut lines = match (view.way, &view.prefix, host) {
        (OutsideWay::Announced, Some(it), _) => vec![format!("is in {}, announced {}", it.prefix, owner(it))],
        (OutsideWay::Gateway, Some(it), _) => vec![format!("follows the default route to the gateway {}", owner(it))],
        (OutsideWay::Own, Some(it), host) => vec![
            format!("is in {}, which this router announces", it.prefix),
            format!("  it {}", host.as_deref().unwrap_or("has no route on this host")),
        ],
        (_, prefix, Some(host)) => {
            let mut lines = vec![format!("is outside the mesh's prefixes, and {host}")];
            if let Some(it) = prefix.as_ref().filter(|it| it.state == PrefixUse::Taken) {
                lines.push(format!("  that wins over {}, announced {}", it.prefix, owner(it)));
            }
            lines
        }
        _ => vec!["is outside the mesh's prefixes, and neither the mesh nor this host has a route to it".into()],
    };
    if let Some(PrefixView { prefix, reason: Some(reason), .. }) = &view.refused {
        lines.push(format!("  {prefix} is announced, but refused here: {reason}"));
    }
    lines
}
