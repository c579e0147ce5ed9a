//! Gives the LANs their networks, and tells DHCP and DNS of those and of the gateways.

use std::net::IpAddr;

use qspn_gateway::Standing;
use qspn_hier::Prefix;
use tokio::sync::watch;
use tracing::info;

use super::state::Kernel;
use crate::{
    dhcp::{
        plan::{DhcpPlan, ServedLan},
        supervisor::DhcpState,
    },
    lans::{lan_numbers::NumberedLan, lan_subnets::network_of, routing::LanRouting, store::LanDevice},
    netlink::message::IpFamily,
    prefix_kinds::overlap,
    tables::TableId,
};

/// What the kernel's thread keeps the others told of, so that no DNS query waits for it.
#[derive(Clone)]
pub struct LanFeeds {
    pub dhcp: watch::Receiver<DhcpState>,
    pub routing: watch::Receiver<LanRouting>,
}

impl Kernel {
    pub fn lan_feeds(&self) -> LanFeeds {
        LanFeeds { dhcp: self.dhcp.state.subscribe(), routing: self.lan_routing.subscribe() }
    }

    /// Takes the networks that another LAN had first. Those from the pool are drawn anew.
    pub fn note_yielded(&mut self, networks: &[Prefix]) {
        if networks.iter().filter(|&&network| self.lans.pool.give_up(network)).count() > 0 {
            self.review_lans();
        }
    }

    /// Ends dnsmasq, for a restart.
    pub fn stop_dhcp(&mut self) {
        self.is_serving = false;
        self.dhcp.want(None);
    }

    pub(super) fn review_lans(&mut self) {
        self.sync_lans();
        self.review_prefixes();
        self.retry_failures();
    }

    /// A review of the prefixes has to follow.
    pub(super) fn sync_lans(&mut self) {
        let Self { netlink, interfaces, addresses, tuning, routes, lans, prefixes, .. } = self;
        let (before, was_kept, was_installed) =
            (Vec::from_iter(lans.drawn()), lans.kept.clone(), lans.installed.clone());
        lans.sync(netlink, interfaces, addresses, tuning, &|| routes.prefixes(TableId::Announced));
        let after = Vec::from_iter(lans.drawn());
        for (lan, device) in
            after.iter().filter(|it| !before.contains(it)).filter_map(|it| Some((it, interfaces.device(it.device)?)))
        {
            info!("LAN {} has {} from the pool", device.interface.name, lan.prefix);
        }
        // The kernel does not notify us of our own changes.
        if before != after || was_kept != lans.kept || was_installed != lans.installed {
            prefixes.mark_stale();
        }
    }

    /// After each review of the prefixes that has done anything.
    pub(super) fn review_clients(&mut self) {
        let (status, lans) = (self.prefixes.status(), &self.lans);
        let served = |(lan, LanDevice { index, .. }): (&NumberedLan, LanDevice)| ServedLan {
            name: lan.name.clone(),
            index,
            mac: self.interfaces.device(index).and_then(|device| device.interface.mac),
            ipv4: lans.ipv4(index).and_then(|it| match it.ip {
                IpAddr::V4(ip) => Some((ip, network_of(it.ip, it.length)?)),
                IpAddr::V6(_) => None,
            }),
        };
        let plan = (status.settings.dhcp && self.is_serving).then(|| DhcpPlan {
            lans: lans.usable().map(served).collect(),
            domain: status.settings.domain.clone(),
            router_name: status.settings.names.first().cloned(),
            foreign_leases: status.settings.dhcp_leases.clone(),
            deprecated: self
                .lans()
                .into_iter()
                .flat_map(|it| it.deprecated)
                .filter(|it| it.start().is_ipv6())
                .collect(),
        });
        self.dhcp.want(plan);
        let is_routed = |network| status.own.prefixes.keys().chain(status.networks).any(|&it| overlap(it, network));
        let unannounced = lans.kept.iter().filter_map(|it| {
            let network = network_of(it.ip, it.length).filter(|&network| !is_routed(network))?;
            Some((self.interfaces.device(it.index)?.interface.name.clone(), network))
        });
        let unannounced = Vec::from_iter(unannounced);
        self.lan_routing.send_if_modified(|it| std::mem::replace(&mut it.unannounced, unannounced) != it.unannounced);
    }

    /// Only a gateway with `firewall` forwards DNS, so the one in use may need a stand-in. A gateway asks no other,
    /// which could ask back.
    pub(super) fn review_dns_gateways(&mut self) {
        let Some(plan) = self.gateways.plan.filter(|_| self.prefixes.status().settings.dhcp) else { return };
        let (report, mut gateways) = (self.gateways_report(), Vec::new());
        for standing in [Standing::InUse, Standing::Standby].into_iter().filter(|_| report.is_own == [false; 2]) {
            for it in report.gateways.iter().filter(|it| it.standings.contains(&standing)) {
                let terms = &it.gateway.terms;
                let may_be_asked = standing == Standing::InUse || (terms.ends_tunnels && !terms.is_backup);
                let ip = plan.hosts(it.gateway.address, None).find(|&ip| IpFamily::of(ip) == self.gateways.outer());
                gateways.extend(ip.filter(|ip| may_be_asked && !gateways.contains(ip)));
            }
        }
        self.lan_routing.send_if_modified(|it| std::mem::replace(&mut it.gateways, gateways) != it.gateways);
    }
}
