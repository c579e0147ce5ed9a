//! What `status` says of links that others have set up in a way that harms routing: 802.11s that forwards by itself,
//! WireGuard that refuses the mesh's packets, and systemd-networkd that deletes routes.
//!
//! None of these settings announces its changes, so they are read for each `status`, and an idle daemon pays nothing.
//! The radios' signals are read in the same way, for each report.

use std::{path::Path, sync::Arc, time::Duration};

use anyhow::Result;
use ntkd_problems::{HostFault, InterfaceFault, Problem};
use qspn_core::{Endpoint, PortId, kernel::NextHop, link::LinkReport};
use qspn_hier::Prefix;
use qspn_prefix::PrefixState;
use tokio::{sync::Mutex, time::timeout};

use super::prefix_table::PrefixCursor;
use crate::{
    blocking,
    daemon::{Daemon, PortInUse, call},
    kernel::{self, AllowedIps, Interface, WireguardObstacle, networkd},
};

const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Default)]
struct Findings {
    problems: Vec<Problem>,
    tunnels: Vec<Tunnel>,
}

/// The thread that reads has the lock, so a driver that hangs holds one thread and no more.
#[derive(Default)]
pub(super) struct LinkSetup(Arc<Mutex<()>>);

async fn ports(daemon: &Daemon) -> Vec<PortInUse> {
    call(&daemon.ports, |ports, _| ports.in_use()).await.unwrap_or_default()
}

impl LinkSetup {
    async fn ask_drivers<T: Default + Send + 'static>(
        &self,
        ports: Vec<PortInUse>,
        read: fn(Vec<PortInUse>) -> T,
    ) -> T {
        let reading = async {
            let turn = self.0.clone().lock_owned().await;
            blocking::run(move || (read(ports), drop(turn)).0).await
        };
        timeout(PATIENCE, reading).await.ok().and_then(Result::ok).unwrap_or_default()
    }

    /// How strongly the radios hear their stations, in dBm.
    pub async fn signals(&self, daemon: &Daemon) -> Vec<(NextHop, i8)> {
        let ports = Vec::from_iter(ports(daemon).await.into_iter().filter(|port| !port.radios.is_empty()));
        if ports.is_empty() { Vec::new() } else { self.ask_drivers(ports, read_signals).await }
    }

    pub async fn problems(&self, daemon: &Daemon, links: &[LinkReport]) -> Result<Vec<Problem>> {
        let Findings { mut problems, tunnels } = self.ask_drivers(ports(daemon).await, read).await;
        for tunnel in tunnels {
            let fault = tunnel.fault(daemon, links).await?;
            problems.extend(fault.map(|fault| Problem::Interface(fault, tunnel.name)));
        }
        Ok(problems)
    }
}

fn read_signals(ports: Vec<PortInUse>) -> Vec<(NextHop, i8)> {
    let mut signals = Vec::new();
    for PortInUse { id: port, radios, .. } in ports {
        for station in radios.iter().flat_map(|radio| kernel::stations(radio.index).unwrap_or_default()) {
            let endpoints = station.ips.into_iter().map(Endpoint::Ip).chain([Endpoint::Mac(station.mac)]);
            signals.extend(endpoints.filter_map(|via| Some((NextHop { port, via }, station.signal_dbm?))));
        }
    }
    signals
}

/// A setting that cannot be read is taken to be right.
fn read(ports: Vec<PortInUse>) -> Findings {
    let mut findings = Findings::default();
    if let Some(Interface { name, .. }) = ports.iter().map(|it| &it.interface).find(|it| networkd::manages(it.index))
        && let settings @ [_, ..] = &networkd::harmful_settings(Path::new("/"))[..]
    {
        let (interface, settings) = (name.clone(), settings.join("=no and ") + "=no");
        findings.problems.push(Problem::Host(HostFault::Networkd { interface, settings }));
    }
    for PortInUse { id, interface, settings, radios } in ports {
        // With a fixed cost, the operator has chosen to treat all that the radios reach as one link.
        for Interface { index, name, .. } in &radios {
            if !settings.has_fixed_cost() && kernel::mesh_forwards(*index).unwrap_or(false) {
                let fault = InterfaceFault::RadioForwards { radio: name.clone() };
                findings.problems.push(Problem::Interface(fault, name.clone()));
            }
        }
        if interface.is_wireguard
            && let Ok(allowed) = AllowedIps::of(interface.index)
        {
            findings.tunnels.push(Tunnel { port: id, name: interface.name, allowed });
        }
    }
    findings
}

struct Tunnel {
    port: PortId,
    name: String,
    allowed: AllowedIps,
}

impl Tunnel {
    async fn fault(&self, daemon: &Daemon, links: &[LinkReport]) -> Result<Option<InterfaceFault>> {
        let up = Vec::from_iter(links.iter().filter(|link| link.key.port == self.port && link.trouble.is_none()));
        let peer = match (&up[..], self.allowed.peer_count()) {
            ([_, _, ..], _) => return Ok(Some(InterfaceFault::WireguardShared)),
            (_, 0) => return Ok(Some(InterfaceFault::WireguardNoPeer)),
            (_, 1) => Some(0),
            ([LinkReport { endpoint: Endpoint::Ip(ip), .. }], _) => self.allowed.peer_for(*ip),
            _ => None,
        };
        let Some(peer) = peer else { return Ok(None) };
        Ok(self.first_obstacle(daemon, peer).await?.map(|(prefix, obstacle)| match obstacle {
            WireguardObstacle::NotAllowed => InterfaceFault::WireguardDrops { prefix },
            WireguardObstacle::OtherPeer => InterfaceFault::WireguardOtherPeer { prefix },
        }))
    }

    /// Any route can move to the tunnel, and any source can arrive through it.
    async fn first_obstacle(&self, daemon: &Daemon, peer: usize) -> Result<Option<(Prefix, WireguardObstacle)>> {
        let check = |prefix| Some((prefix, self.allowed.obstacle(peer, prefix)?));
        let mut everything = daemon.plan.networks().filter_map(|network| Prefix::around(network.start(), 0));
        let is_open = self.allowed.peer_count() == 1 && everything.all(|all| check(all).is_none());
        let (mut found, mut cursor) = (daemon.plan.networks().find_map(check), PrefixCursor::default());
        while !is_open
            && found.is_none()
            && let Some(page) = cursor.next_page(daemon).await?
        {
            found = page.iter().filter(|it| it.state == PrefixState::Taken).find_map(|it| check(it.prefix));
        }
        Ok(found)
    }
}
