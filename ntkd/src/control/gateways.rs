//! The daemon's end of `ntkd gateways` and `ntkd drain`.

use anyhow::{Context, Result};
use ntkd_problems::{GatewayFault, Problem};
use qspn_gateway::{Exit, Standing};

use super::{labels::Labels, machines::STOPPING};
use crate::{
    daemon::{Daemon, call},
    kernel::{GatewayReport, GatewaysReport, SharingReport, UplinksReport},
    view::{ChoiceView, DrainView, GatewayView, GatewaysView, named},
};

fn word(standing: Standing) -> String {
    String::from(match standing {
        Standing::InUse => "in_use",
        Standing::Kept => "kept",
        Standing::Standby => "standby",
        Standing::Avoided => "avoided",
        Standing::NoUplink => "no_uplink",
        Standing::NoTunnel => "no_tunnel",
        Standing::TunnelSilent => "tunnel_silent",
    })
}

fn place(family: &UplinksReport) -> usize {
    usize::from(!family.is_ipv4)
}

fn has_own_line(family: &UplinksReport) -> bool {
    family.uplinks.iter().any(|uplink| uplink.is_hosts)
}

/// The gateway of the mesh's that the host's own traffic takes.
pub(super) fn in_use<'a>(choice: &'a GatewaysReport, family: &UplinksReport) -> Option<&'a GatewayReport> {
    choice.gateways.iter().find(|it| it.standings[place(family)] == Standing::InUse && !has_own_line(family))
}

pub(super) fn label(report: &GatewayReport) -> String {
    named(&report.gateway.address.to_string(), &report.gateway.terms.names.first().cloned())
}

fn reason(choice: &GatewaysReport, family: &UplinksReport) -> String {
    let Some(used) = in_use(choice, family) else {
        return String::from(match choice.exits[place(family)] {
            _ if has_own_line(family) => "this router's own uplink",
            Exit::Blocked => "none, since none that is allowed can be reached",
            _ => "none in view; `ntkd status` shows any that older routers lead to",
        });
    };
    let (terms, others) =
        (&used.gateway.terms, || choice.gateways.iter().filter(|it| it.gateway.id != used.gateway.id));
    let cheaper = others().filter(|it| it.gateway.shares[place(family)] && it.gateway.cost < used.gateway.cost);
    let cheaper = Vec::from_iter(cheaper.map(|it| (it.standings[place(family)], it.gateway.terms.rank())));
    let why = match terms.rank() {
        1.. => "no better one can be reached",
        _ if used.is_preferred => "`gateway_prefer` names it",
        _ if cheaper.is_empty() => "it is the cheapest",
        _ if cheaper.contains(&(Standing::Standby, 0)) => "it was in use, and no other is far cheaper",
        _ => "the cheaper ones are backups, drained, avoided or out of reach",
    };
    format!("{}, since {why}", label(used))
}

pub(super) async fn gateways(daemon: &Daemon) -> Result<GatewaysView> {
    let SharingReport { choice, families, .. } =
        call(&daemon.kernel, |kernel, _| kernel.sharing_report()).await.context(STOPPING)?;
    let view = |&GatewayReport { ref gateway, standings, is_preferred }: &GatewayReport| {
        let state = |is_ipv4| {
            families.iter().find(|it| it.is_ipv4 == is_ipv4).map(|it| match standings[place(it)] {
                Standing::InUse if has_own_line(it) => word(Standing::Standby),
                standing => word(standing),
            })
        };
        GatewayView {
            id: gateway.id.to_string(),
            name: gateway.terms.names.first().cloned(),
            address: gateway.address.to_string(),
            cost: gateway.cost.0,
            backup: gateway.terms.is_backup,
            draining: gateway.terms.is_draining,
            preferred: is_preferred,
            ends_tunnels: gateway.terms.ends_tunnels,
            ipv4: state(true),
            ipv6: state(false),
        }
    };
    let choice_in = |family: &UplinksReport| ChoiceView {
        family: if family.is_ipv4 { "ipv4" } else { "ipv6" }.into(),
        gateway: in_use(&choice, family).map(|it| it.gateway.id.to_string()),
        tunnel: is_tunnelled(&choice, family),
        reason: reason(&choice, family),
    };
    let (gateways, choices) = (choice.gateways.iter().map(view).collect(), families.iter().map(choice_in).collect());
    Ok(GatewaysView { gateways, choices, unknown: choice.unknown.clone() })
}

pub(super) fn is_tunnelled(choice: &GatewaysReport, family: &UplinksReport) -> bool {
    matches!(choice.exits[place(family)], Exit::Tunnel(_)) && !has_own_line(family)
}

fn dependents(choice: &GatewaysReport, labels: &Labels) -> Vec<String> {
    let mut names = Vec::new();
    for name in choice.dependents.iter().map(|&router| named(&router.to_string(), &labels.router(router))) {
        names.extend((!names.contains(&name)).then_some(name));
    }
    names
}

/// Begins or ends a drain, or with `None` only looks.
pub(super) async fn drain(daemon: &Daemon, is_draining: Option<bool>) -> Result<DrainView> {
    if let Some(is_draining) = is_draining {
        daemon.set_draining(is_draining).await;
    }
    let (sharing, packets) =
        call(&daemon.kernel, |it, _| (it.sharing_report(), it.transit_packets())).await.context(STOPPING)?;
    let since_s = sharing.choice.draining_since.map(|since| since.elapsed().as_secs());
    Ok(DrainView { since_s, forwards_for: dependents(&sharing.choice, &Labels::new(daemon).await), packets })
}

/// A drain that has been forgotten weakens the mesh, so it counts as one.
pub(super) fn drain_problem(choice: &GatewaysReport, labels: &Labels) -> Option<Problem> {
    let whom = dependents(choice, labels).join(", ");
    let fault = if whom.is_empty() { GatewayFault::Drained } else { GatewayFault::DrainedButNeeded { whom } };
    choice.draining_since.map(|_| Problem::Gateway(fault))
}
