//! The LANs' networks for `status`, and what keeps a LAN from working, with its cure.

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
};

const ANNOUNCE: &str = "give it a network of your own and put that in `announce`";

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

    pub(crate) fn lan_problems(&self, problems: &mut Vec<String>) {
        for lan in &self.lans.list {
            let trouble = device_trouble(&self.lans, lan, &self.interfaces);
            for trouble in trouble.into_iter().chain(lack_of_room(&self.lans, lan)) {
                problems.push(format!("LAN {} {trouble}", lan.name));
            }
        }
    }
}

fn has_room(blocks: NodeBlocks, lan: &NumberedLan) -> bool {
    usize::from(lan.number) < blocks.capacity()
}

fn device_trouble(lans: &Lans, lan: &NumberedLan, interfaces: &Interfaces) -> Option<String> {
    let gets_ipv6 = lans.blocks.iter().any(|&blocks| blocks.network.start().is_ipv6() && has_room(blocks, lan));
    Some(match find_device(&lan.name, interfaces) {
        Err(LanObstacle::Missing) => "does not exist: create the interface, or correct its name in `lan`".into(),
        Err(LanObstacle::Down) => "is down: bring it up with `ip link set`, or take it out of `lan`".into(),
        Err(LanObstacle::Enslaved(master)) => {
            let master = interfaces.device(master).map_or("its master", |device| &device.interface.name);
            format!("is a port of {master}, which takes its packets: put {master} in its place in `lan`")
        }
        Ok(device) if gets_ipv6 && !device.ipv6 => {
            "has IPv6 off: set its sysctl disable_ipv6 to 0 and its MTU to 1280 or more".into()
        }
        // IPv6 reads a metric of 0 as 256, which loses to the `unreachable` route for the same prefix.
        Ok(_) if gets_ipv6 && lans.metric == 0 && lans.blocks.iter().any(|blocks| blocks.length == IPV6_LENGTH) => {
            "cannot be reached over IPv6: set route_metric to 2 or more, and restart".into()
        }
        Ok(_) => return None,
    })
}

/// A family in which no LAN at all fits is no problem while the other has room, since that is so with the defaults.
fn lack_of_room(lans: &Lans, lan: &NumberedLan) -> Option<String> {
    if lans.blocks.iter().all(|blocks| blocks.capacity() == 0) {
        let left = Vec::from_iter(lans.blocks.iter().map(|it| format!("a /{} of {}", it.length, it.network)));
        return Some(format!(
            "gets no network, since the levels leave a node only {}, and it needs a /{IPV6_LENGTH} of IPv6 or a \
             /{IPV4_LONGEST} of IPv4: {ANNOUNCE}, or use smaller levels or a shorter prefix on all nodes",
            left.join(" and ")
        ));
    }
    let full = lans.blocks.iter().find(|&&blocks| blocks.capacity() > 0 && !has_room(blocks, lan))?;
    let family = if full.network.start().is_ipv4() { "IPv4" } else { "IPv6" };
    Some(format!(
        "gets no {family} network, since this node's /{} has room for only {}: bridge it with another LAN, or take it \
         out of `lan`, {ANNOUNCE}",
        full.length,
        full.capacity()
    ))
}
