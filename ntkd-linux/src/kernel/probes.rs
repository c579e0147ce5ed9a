//! Tells the tests of forwarding which uplinks and LANs the host has, and acts on their findings.

use std::{net::IpAddr, os::fd::BorrowedFd, time::Duration};

use qspn_core::{Time, probe::ProbeOrder};
use qspn_forwarding::{Edge, Findings};
use tracing::warn;

use super::state::Kernel;
use crate::{
    clock,
    netlink::message::IpFamily,
    probes::{firewall, neighbours, state::ProbeInput},
    sharing::LanPrivacy,
};

/// Between two looks for a host on each LAN.
const HOST_SEARCH: Duration = Duration::from_secs(15);

impl Kernel {
    /// Returns the socket to watch for [`Kernel::on_firewall`], if there is one.
    pub fn start_forwarding_tests(&mut self) -> Option<BorrowedFd<'_>> {
        if let Err(error) = self.probes.open() {
            warn!("forwarding and LANs are not tested ({error}): grant ntkd CAP_NET_RAW");
        }
        self.probes.host_search.set_in_step(clock::now(), HOST_SEARCH);
        self.probes.watch.start(clock::now())
    }

    pub fn send_probe(&mut self, order: ProbeOrder) {
        self.probes.obey(clock::now(), order, &mut self.netlink, &self.interfaces);
    }

    pub fn on_firewall(&mut self) {
        if self.probes.watch.read(clock::now()) {
            self.note_firewall_change();
        }
    }

    pub(super) fn note_firewall_change(&mut self) {
        self.probes.note_firewall_change();
        self.gateways.firewall.note_firewall_change(clock::now());
        if self.probes.host_search.is_set() {
            self.probes.host_search.set_by(clock::now() + HOST_SEARCH / 16);
        }
        self.find_firewalls();
    }

    fn find_firewalls(&mut self) {
        self.probes.firewalls = [IpFamily::V4, IpFamily::V6].map(|family| {
            let is_blocked = self.probes.findings.blocked.iter().any(|it| it.is_ipv4 == (family == IpFamily::V4));
            if is_blocked { firewall::find(family) } else { Vec::new() }
        });
    }

    pub fn set_findings(&mut self, findings: Findings) {
        self.prefixes.close_uplinks(&findings.closed_uplinks);
        self.probes.findings = findings;
        self.find_firewalls();
        self.review_prefixes();
        self.retry_failures();
    }

    /// What the machines that order probes have yet to be told.
    pub fn take_probe_inputs(&mut self) -> Vec<ProbeInput> {
        let (status, mut edges) = (self.prefixes.status(), Vec::new());
        for state in status.families {
            edges.extend(state.uplinks.edges().filter(|edge| !self.interfaces.is_attached(edge.device)));
        }
        self.probes.take_inputs(status.settings.tests_forwarding, edges, &status.own.lans)
    }

    pub(super) fn wake_probes(&mut self, now: Time) {
        self.probes.read_tap(now, &self.interfaces);
        if self.probes.watch.wake(now) {
            self.note_firewall_change();
        }
        if self.probes.host_search.fire(now) {
            self.probes.host_search.set_in_step(now, HOST_SEARCH);
            self.probes.lan_hosts = self.find_lan_hosts();
        }
    }

    /// One for each LAN and family, where the kernel knows any.
    fn find_lan_hosts(&mut self) -> Vec<Edge> {
        let (status, interfaces, mut hosts) = (self.prefixes.status(), &self.interfaces, Vec::<Edge>::new());
        if status.own.lans.is_empty() && status.settings.lans.is_empty() {
            return hosts;
        }
        let is_client = |index, ip: IpAddr| {
            let has_subnet =
                interfaces.device(index).is_some_and(|it| status.settings.lans.contains(&it.interface.name));
            let is_announced = status.own.lans.iter().any(|lan| lan.device == index && lan.prefix.contains(ip));
            let is_uplink = status.host.routes.uplink_indexes.contains(&index);
            let is_private = has_subnet && status.settings.lan_privacy == LanPrivacy::All;
            (is_announced || (has_subnet && status.networks.iter().any(|&it| it.contains(ip))))
                && !interfaces.is_attached(index)
                && !is_uplink
                && !is_private
        };
        for host in neighbours::list(&mut self.netlink, &is_client) {
            if hosts.iter().all(|known| (known.device, known.host.is_ipv4()) != (host.index, host.ip.is_ipv4())) {
                hosts.push(Edge { device: host.index, host: host.ip, uplink: None, takes_answers: true });
            }
        }
        hosts
    }
}
