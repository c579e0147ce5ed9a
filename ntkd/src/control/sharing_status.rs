//! What `status` says of announced prefixes and of the way to the Internet.

use ntkd_problems::{NeighbourFault, Problem, SharingFault};
use qspn_core::{link::LinkReport, wire::Features};
use qspn_hier::Address;
use qspn_identity::SystemReport;
use qspn_prefix::{PrefixState, uplinks::UplinkState};

use super::{
    gateways,
    labels::Labels,
    prefix_table::{PrefixDescriber, PrefixSummary},
};
use crate::{
    daemon::Daemon,
    kernel::{UplinkReport, UplinksReport},
    view::{InternetView, InternetWay, NextHopView, PrefixCounts, UplinkStanding, UplinkUse, UplinkView, named},
};

pub(super) fn counts(summary: &PrefixSummary, describer: &PrefixDescriber) -> PrefixCounts {
    let (counts, excess) = (summary.counts, describer.excess());
    PrefixCounts { refused: counts.refused + excess, over_limit: counts.over_limit + excess, ..counts }
}

fn standing(state: UplinkState) -> (UplinkStanding, UplinkUse) {
    match state {
        UplinkState::Checking => (UplinkStanding::Checking, UplinkUse::Checking),
        UplinkState::Shared => (UplinkStanding::Shared, UplinkUse::Shared),
        UplinkState::Standby => (UplinkStanding::Standby, UplinkUse::NotShared),
        UplinkState::NotShared => (UplinkStanding::NotShared, UplinkUse::NotShared),
        UplinkState::BeneathVpn => (UplinkStanding::BeneathVpn, UplinkUse::NotShared),
        UplinkState::NotMasqueraded => (UplinkStanding::NotMasqueraded, UplinkUse::NotMasqueraded),
        UplinkState::NotForwarded => (UplinkStanding::NotForwarded, UplinkUse::NotShared),
        UplinkState::IntoMesh => (UplinkStanding::IntoMesh, UplinkUse::Dead),
        UplinkState::NoCarrier => (UplinkStanding::NoCarrier, UplinkUse::Dead),
        UplinkState::Dead => (UplinkStanding::Dead, UplinkUse::Dead),
    }
}

fn uplink(report: &UplinkReport) -> UplinkView {
    UplinkView {
        interface: report.interface.clone(),
        via: report.gateway,
        state: standing(report.state).0,
        used_by_host: report.is_hosts,
        since_s: report.since.elapsed().as_secs(),
    }
}

fn shared(family: &UplinksReport) -> Option<&UplinkReport> {
    family.uplinks.iter().find(|uplink| uplink.state == UplinkState::Shared)
}

pub(super) fn internet(summary: &PrefixSummary, describer: &PrefixDescriber) -> Vec<InternetView> {
    let view = |report: &UplinksReport| {
        let mut defaults = summary.defaults_and_own.iter().filter(|it| it.prefix.start().is_ipv4() == report.is_ipv4);
        let gateway = defaults.find(|it| it.state == PrefixState::Taken);
        let choice = &describer.sharing.choice;
        let is_blocked = choice.exits[usize::from(!report.is_ipv4)] == qspn_gateway::Exit::Blocked;
        let hosts = report.uplinks.iter().find(|uplink| uplink.is_hosts);
        let main = shared(report).or(hosts).or(report.uplinks.first());
        InternetView {
            family: if report.is_ipv4 { "ipv4" } else { "ipv6" }.into(),
            way: match (hosts, gateway) {
                (Some(uplink), _) if uplink.state == UplinkState::NoCarrier => InternetWay::None,
                (Some(_), _) => InternetWay::Uplink,
                (None, Some(_)) if !is_blocked => InternetWay::Mesh,
                (None, _) => InternetWay::None,
            },
            uplink: main.map_or(UplinkUse::None, |uplink| standing(uplink.state).1),
            interface: main.map(|uplink| uplink.interface.clone()),
            since_s: main.map_or(report.last_seen, |uplink| uplink.since).elapsed().as_secs(),
            gateway: gateway.map(|gateway| describer.view(gateway)),
            tunnel: gateways::in_use(choice, report)
                .filter(|_| gateways::is_tunnelled(choice, report))
                .map(gateways::label),
            uplinks: report.uplinks.iter().map(uplink).collect(),
        }
    };
    describer.sharing.families.iter().map(view).collect()
}

/// The neighbours that no announced prefix can cross. While the mesh has none, nobody is in the way.
pub(super) fn neighbours_without_prefixes(
    summary: &PrefixSummary,
    describer: &PrefixDescriber,
    system: &SystemReport,
    links: &[LinkReport],
) -> Vec<NextHopView> {
    if summary.counts.announced + summary.counts.taken == 0 {
        return Vec::new();
    }
    neighbours_without(Features::PREFIXES, &describer.labels, system, links)
}

/// The neighbours in use that lack a feature.
pub(super) fn neighbours_without(
    feature: Features,
    labels: &Labels,
    system: &SystemReport,
    links: &[LinkReport],
) -> Vec<NextHopView> {
    let mut neighbours = Vec::new();
    for neighbour in system.neighbours.iter().filter(|it| !it.features.contains(feature)) {
        if let Some(link) = links.iter().find(|link| link.key == neighbour.link && link.trouble.is_none()) {
            neighbours.push(labels.neighbour(link));
        }
    }
    neighbours
}

pub(super) fn problems(
    summary: &PrefixSummary,
    describer: &PrefixDescriber,
    system: &SystemReport,
    lacking: &[NextHopView],
) -> Vec<Problem> {
    let mut faults = Vec::new();
    if let count @ 1.. = describer.excess() {
        faults.push(SharingFault::TooManyOwn { count });
    }
    for &prefix in &summary.clashes {
        let is_shared = |it: &UplinksReport| shared(it).is_some() && it.is_ipv4 == prefix.start().is_ipv4();
        if describer.sharing.families.iter().any(is_shared) {
            faults.push(SharingFault::GatewayClash { prefix });
        }
    }
    if let Some(&prefix) = describer.sharing.without_carrier.iter().find(|it| summary.announced_twice.contains(it)) {
        faults.push(SharingFault::NoCarrier { prefix });
    }
    // Just after `accept` has widened, a prefix also looks like one over the limit. Then nothing has been counted.
    if system.refused > 0
        && let Some(example) = &summary.over_limit
    {
        let from = example.gnode.map_or(String::new(), |(address, level)| format!(" from {}", address.label(level)));
        let example = format!("{}{from}", example.prefix);
        faults.push(SharingFault::OverLimit { count: summary.counts.over_limit, example });
    }
    let lacks = |NextHopView { interface, via, name }: &NextHopView| {
        Problem::Neighbour(NeighbourFault::NoPrefixes, named(via, name), interface.clone().unwrap_or("?".into()))
    };
    let drain = gateways::drain_problem(&describer.sharing.choice, &describer.labels);
    lacking.iter().map(lacks).chain(faults.into_iter().map(Problem::Sharing)).chain(drain).collect()
}

/// What keeps this router's prefixes from others, or theirs from passing it.
pub(super) async fn owners_problems(daemon: &Daemon) -> Vec<Problem> {
    let (others, name) = (daemon.owners.others(), |router: Address| router.to_string());
    if others.is_empty() {
        return daemon.owners.problems_naming(&name);
    }
    let labels = Labels::asking(daemon, others).await;
    daemon.owners.problems_naming(&|router| named(&name(router), &labels.router(router)))
}
