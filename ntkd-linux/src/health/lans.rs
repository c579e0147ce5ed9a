//! The LANs' networks for `status`, and what keeps a LAN from working.

use ntkd_problems::{LanFault, Problem};
use qspn_hier::Prefix;

use crate::{
    interfaces::list::Interfaces,
    kernel::state::Kernel,
    lans::{
        lan_addresses::LanAddressState,
        lan_numbers::NumberedLan,
        lan_subnets::{IPV4_LONGEST, IPV6_LENGTH, network_of},
        store::{LanObstacle, Lans, NodeBlocks, find_device},
    },
    netlink::message::IpFamily,
};

/// An entry of the setting `lan`, and what its interface has now.
pub struct LanReport {
    pub interface: String,
    pub current: Vec<Prefix>,
    /// Those from before a renumbering.
    pub deprecated: Vec<Prefix>,
}

impl Kernel {
    pub fn lans(&self) -> Vec<LanReport> {
        let report = |lan: &NumberedLan| {
            let mut report = LanReport { interface: lan.name.clone(), current: Vec::new(), deprecated: Vec::new() };
            let Ok(device) = find_device(&lan.name, &self.interfaces) else { return report };
            for (address, state) in self.lans.installed.iter().filter(|(address, _)| address.index == device.index) {
                let list =
                    if *state == LanAddressState::Current { &mut report.current } else { &mut report.deprecated };
                list.extend(network_of(address.ip, address.length));
            }
            report
        };
        self.lans.list.iter().map(report).collect()
    }

    pub(super) fn client_problems(&self) -> Vec<Problem> {
        let (mut problems, status) = (self.dhcp.state.borrow().problems.clone(), self.prefixes.status());
        for (lan, pool) in self.lans.pool.starved().iter().zip(self.lans.range.into_iter().cycle()) {
            problems.push(Problem::Lan(LanFault::PoolFull { pool }, lan.clone()));
        }
        let has_uplink = status.families.iter().any(|it| it.family == IpFamily::V4 && !it.uplinks.hosts().is_empty());
        if status.settings.dhcp && !status.settings.firewall && !has_uplink {
            for (lan, network) in self.lan_routing.borrow().unannounced.iter().cloned() {
                problems.push(Problem::Lan(LanFault::Unrouted { network }, lan));
            }
        }
        problems
    }
}

pub(super) fn lan_problems(lans: &Lans, interfaces: &Interfaces, problems: &mut Vec<Problem>) {
    for lan in &lans.list {
        let faults = device_fault(lans, lan, interfaces).into_iter().chain(lack_of_room(lans, lan));
        problems.extend(faults.map(|fault| Problem::Lan(fault, lan.name.clone())));
    }
}

fn has_room(blocks: NodeBlocks, lan: &NumberedLan) -> bool {
    usize::from(lan.number) < blocks.capacity()
}

fn device_fault(lans: &Lans, lan: &NumberedLan, interfaces: &Interfaces) -> Option<LanFault> {
    let gets_ipv6 = lans.blocks.iter().any(|&blocks| blocks.network.start().is_ipv6() && has_room(blocks, lan));
    Some(match find_device(&lan.name, interfaces) {
        Err(LanObstacle::Missing) => LanFault::Missing,
        Err(LanObstacle::Down) => LanFault::Down,
        Err(LanObstacle::Enslaved(master)) => {
            let master = interfaces.device(master).map_or("its master", |device| &device.interface.name);
            LanFault::HasMaster { master: master.into() }
        }
        Ok(device) if gets_ipv6 && !device.ipv6 => LanFault::Ipv6Off,
        // IPv6 reads a metric of 0 as 256, which loses to the `unreachable` route for the same prefix.
        Ok(_) if gets_ipv6 && lans.metric == 0 && lans.blocks.iter().any(|blocks| blocks.length == IPV6_LENGTH) => {
            LanFault::MetricTooLow
        }
        Ok(_) => return None,
    })
}

/// A family in which no LAN at all fits is no problem while the other has room, since that is so with the defaults.
fn lack_of_room(lans: &Lans, lan: &NumberedLan) -> Option<LanFault> {
    if lans.range.is_none() && lans.blocks.iter().all(|blocks| blocks.capacity() == 0) {
        let left = Vec::from_iter(lans.blocks.iter().map(|it| format!("a /{} of {}", it.length, it.network)));
        let left = left.join(" and ");
        return Some(LanFault::LevelsLeaveNone { left, ipv6_length: IPV6_LENGTH, ipv4_length: IPV4_LONGEST });
    }
    let has_pool = |blocks: NodeBlocks| blocks.network.start().is_ipv4() && lans.range.is_some();
    let full = lans.blocks.iter().find(|&&it| it.capacity() > 0 && !has_room(it, lan) && !has_pool(it))?;
    let family = if full.network.start().is_ipv4() { "IPv4" } else { "IPv6" };
    Some(LanFault::NodeFull { family, length: full.length, capacity: full.capacity() })
}
