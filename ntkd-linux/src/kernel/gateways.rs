//! Tells the parts for gateways of the operator's settings and of the host, and the system of this gateway's terms.

use qspn_core::{Time, wire::overlay::Ip};
use qspn_gateway::{MAX_NAMES, MAX_TARGETS, Terms, View, Wishes};
use qspn_hier::Plan;

use super::state::Kernel;
use crate::{
    clock,
    gateways::ruleset::Ruleset,
    interfaces::devices::GATEWAY_IN,
    netlink::message::IpFamily,
    prefix_kinds::{family_of, is_private, overlap},
    sharing::LanPrivacy,
};

impl Kernel {
    /// Before the first settings.
    pub fn start_gateways(&mut self, plan: Plan) {
        self.gateways.plan = Some(plan);
        self.gateways.inherit(clock::now(), &mut self.netlink, &self.interfaces);
    }

    pub fn set_gateway_view(&mut self, view: View) {
        self.gateways.id = view.id.or(self.gateways.id);
        self.gateways.chooser.set_view(clock::now(), view);
        self.review_gateways();
    }

    pub fn set_draining(&mut self, is_draining: bool) {
        let since = &mut self.gateways.draining_since;
        *since = is_draining.then(|| since.unwrap_or(clock::now()));
        self.review_gateways();
    }

    /// What the system has yet to be told.
    pub fn take_terms(&mut self) -> Option<Terms> {
        let settings = self.prefixes.status().settings;
        let targets = [IpFamily::V4, IpFamily::V6].into_iter().flat_map(|family| {
            settings.gateway_checks.iter().filter(move |&&ip| IpFamily::of(ip) == family).take(MAX_TARGETS / 2)
        });
        let terms = Terms {
            cost: settings.line_cost().0,
            is_backup: settings.gateway_backup,
            is_draining: self.gateways.draining_since.is_some(),
            ends_tunnels: self.interfaces.named(GATEWAY_IN).is_some(),
            names: settings.names.iter().take(MAX_NAMES).cloned().collect(),
            targets: targets.copied().map(Ip).collect(),
        };
        (self.gateways.terms.as_ref() != Some(&terms)).then(|| self.gateways.terms.insert(terms).clone())
    }

    pub(super) fn set_wishes(&mut self) {
        let settings = self.prefixes.status().settings;
        let (prefer, avoid) = (settings.gateway_prefer.clone(), settings.gateway_avoid.clone());
        self.gateways.chooser.set_wishes(clock::now(), Wishes { keeps_connections: settings.firewall, prefer, avoid });
    }

    pub(super) fn wake_gateways(&mut self, now: Time) {
        self.gateways.firewall.wake(now);
        self.gateways.check(now, &mut self.netlink);
        self.review_gateways();
    }

    /// The devices first, since routes lead to them.
    pub(super) fn review_gateways(&mut self) {
        if self.gateways.plan.is_some() {
            let settings = self.prefixes.status().settings;
            let is_gateway = settings.gateway && settings.firewall;
            self.gateways.sync(&mut self.netlink, &mut self.interfaces, &mut self.tuning, is_gateway);
        }
        self.review_prefixes();
        self.review_dns_gateways();
        self.gateways.forget_released();
        self.retry_failures();
    }

    /// After each review of the prefixes that has done anything.
    pub(super) fn review_firewall(&mut self) {
        if self.gateways.plan.is_some() {
            let text = self.prefixes.status().settings.firewall.then(|| self.ruleset().text());
            self.gateways.firewall.want(clock::now(), text);
        }
    }

    fn ruleset(&self) -> Ruleset {
        let (status, interfaces) = (self.prefixes.status(), &self.interfaces);
        let mesh = Vec::from_iter(self.prefixes.mesh_interfaces().cloned());
        let is_mesh = |index| interfaces.device(index).is_some_and(|it| mesh.contains(&it.interface.name));
        let mut uplinks = Vec::new();
        for all in status.families.iter().map(|state| &state.uplinks) {
            for (_, it) in all.iter().filter(|(slot, it)| all.selector.may_share(*slot) && !is_mesh(it.hop.index)) {
                uplinks.extend((!uplinks.contains(&it.uplink.interface)).then(|| it.uplink.interface.clone()));
            }
        }
        let mut home =
            Vec::from_iter(status.host.addresses.iter().filter(|it| !is_mesh(it.index)).filter_map(|it| it.subnet()));
        home.retain(|&network| !status.own.prefixes.keys().chain(status.networks).any(|&open| overlap(open, network)));
        let has_private_range = status.networks.iter().any(|&it| family_of(it) == IpFamily::V6 && is_private(it));
        Ruleset {
            tables: self.prefixes.tables(),
            outer: self.gateways.outer(),
            uplinks,
            home,
            targets: status.settings.gateway_checks.clone(),
            ipv6_sources: Vec::from_iter("fc00::/7".parse().ok().filter(|_| has_private_range)),
            limit: status.settings.gateway_limit,
            masqueraded: self.lan_routing.borrow().unannounced.clone(),
            mesh_ipv4: self.addresses.source(IpFamily::V4.unspecified()),
            private: if status.settings.lan_privacy == LanPrivacy::All {
                status.settings.lans.clone()
            } else {
                Vec::new()
            },
            mesh,
        }
    }
}
