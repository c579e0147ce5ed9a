//! The gateways in view, what is wrong with this router's own choice, and how a drain is going.

use std::fs;

use ntkd_problems::{GatewayFault, Problem};
use qspn_gateway::{Exit, Gateway, Standing};

use crate::{
    clock,
    gateways::devices::PORT,
    interfaces::{
        counters::{CounterFile, InterfaceCounts},
        devices::{GATEWAY_IN, GATEWAY_OUT},
    },
    kernel::state::Kernel,
    netlink::message::IpFamily,
    report::{GatewayReport, GatewaysReport},
    tables::TableId,
};

/// So many connections have to have been dropped, and none let through.
const DROPPED: u64 = 3;

impl Kernel {
    pub fn gateways_report(&self) -> GatewaysReport {
        let (chooser, view) = (&self.gateways.chooser, self.gateways.chooser.view());
        let mut all = view.gateways.clone();
        // One that an older router hides is known by the plain way alone.
        for (family, offer) in view.plain.iter().enumerate().filter_map(|(family, it)| Some((family, (*it)?))) {
            if all.iter().all(|it| it.id != offer.id) {
                let (id, address, cost, terms) = (offer.id, offer.address, offer.distance.cost, Default::default());
                all.push(Gateway { id, address, cost, shares: [false; 2], terms });
            }
            for gateway in all.iter_mut().filter(|it| it.id == offer.id) {
                gateway.shares[family] = true;
                if chooser.exits()[family] == Exit::Plain {
                    gateway.cost = offer.distance.cost;
                }
            }
        }
        let report = |gateway: Gateway| GatewayReport {
            standings: [0, 1].map(|family| chooser.standing(&gateway, family)),
            is_preferred: chooser.preference(&gateway).is_some(),
            gateway,
        };
        let settings = self.prefixes.status().settings;
        let words = settings.gateway_prefer.iter().chain(&settings.gateway_avoid);
        GatewaysReport {
            unknown: words.filter(|word| all.iter().all(|it| !it.is_called(word))).cloned().collect(),
            gateways: all.into_iter().map(report).collect(),
            exits: chooser.exits(),
            is_own: view.is_own,
            draining_since: self.gateways.draining_since.map(clock::instant),
            dependents: view.dependents.clone(),
        }
    }

    /// How many packets the host has forwarded, less those of its own LANs. Only its growth means anything.
    pub fn transit_packets(&self) -> i64 {
        let read = |name| fs::read_to_string(format!("/proc/thread-self/net/{name}")).unwrap_or_default();
        let field = |name, start, at| {
            read(name).lines().rfind(|it| it.starts_with(start))?.split_whitespace().nth(at)?.parse::<i64>().ok()
        };
        let forwarded = [field("snmp", "Ip:", 6), field("snmp6", "Ip6OutForwDatagrams", 1)];
        let (status, mut count) = (self.prefixes.status(), forwarded.into_iter().flatten().sum());
        let _ = CounterFile::default().read(&mut |name, row| {
            let is_lan = self.interfaces.list().find(|it| it.name == name).is_some_and(|it| {
                let has_address = status.host.addresses.iter().any(|address| address.index == it.index);
                has_address
                    && !self.interfaces.is_attached(it.index)
                    && !status.host.routes.uplink_indexes.contains(&it.index)
            });
            let counts = InterfaceCounts::parse(row).filter(|_| is_lan).unwrap_or_default();
            count -= (counts.sent.packets + counts.received.packets) as i64;
            true
        });
        count
    }

    pub(super) fn gateway_problems(&self) -> Vec<Problem> {
        let (gateways, status) = (&self.gateways, self.prefixes.status());
        let mut faults =
            Vec::from_iter(gateways.firewall.error.clone().map(|error| GatewayFault::NoFirewall { error }));
        faults.extend(gateways.error.as_ref().map(|error| GatewayFault::NoTunnels { error: error.to_string() }));
        for device in [GATEWAY_IN, GATEWAY_OUT].into_iter().filter(|name| self.interfaces.named(name).is_some()) {
            let count = |stage| gateways.firewall.count(&format!("{device}-{stage}"));
            if count("offered") >= Some(DROPPED) && count("passed") == Some(0) {
                faults.push(GatewayFault::TunnelNotForwarded { device });
            }
        }
        let uses_mesh =
            |family: IpFamily| status.families.iter().any(|it| it.family == family && it.uplinks.hosts().is_empty());
        for family in [IpFamily::V4, IpFamily::V6].into_iter().filter(|&it| uses_mesh(it)) {
            if gateways.chooser.exits()[family.index()] == Exit::Blocked
                && self.routes.has_any(TableId::Transit, family)
            {
                faults.push(GatewayFault::AllAvoided { family: family.name() });
            }
            for gateway in
                gateways.chooser.view().gateways.iter().filter(|it| gateways.chooser.preference(it).is_some())
            {
                let name = gateway.terms.names.first().cloned().unwrap_or(gateway.id.to_string());
                let fault = match gateways.chooser.standing(gateway, family.index()) {
                    Standing::NoTunnel => GatewayFault::EndsNoTunnels { name },
                    Standing::TunnelSilent => GatewayFault::TunnelSilent { name, port: PORT },
                    _ => continue,
                };
                faults.extend((!faults.contains(&fault)).then_some(fault));
            }
        }
        faults.into_iter().map(Problem::Gateway).collect()
    }
}
