//! The users' packets, as an interface's counters show them. The packets themselves are not simulated.

use std::time::Duration;

use qspn_core::{
    PortId, Time,
    radar::{self, Rate},
};

use super::{cabling::node_at, medium::Wire, node::SimNode, scenario::Traffic};

/// How often a daemon reads its counters.
pub(super) const COUNT_INTERVAL: Duration = Duration::from_secs(1);
/// A call's packets a second, and their size.
const CALL_PACKETS: u64 = 50;
const CALL_SIZE: u64 = 200;
const DOWNLOAD_SIZE: u64 = 1500;
/// A download's bits a second on a link with no bandwidth.
const DOWNLOAD_RATE: u64 = 20_000_000;

#[derive(Clone, Copy, Default)]
struct Count {
    packets: u64,
    bytes: u64,
}

impl Count {
    fn add(&mut self, packets: u64, size: u64) {
        self.packets += packets;
        self.bytes += packets * size;
    }

    fn rate(self) -> Rate {
        Rate::new(self.packets.try_into().unwrap_or(u32::MAX), self.bytes)
    }
}

fn download_packets(wire: &Wire, now: Time) -> u64 {
    if wire.queueing(now).is_zero() { 0 } else { wire.bandwidth.unwrap_or(DOWNLOAD_RATE).div_ceil(8 * DOWNLOAD_SIZE) }
}

/// What each port of a node has carried in the last second, leaving out those that were idle.
pub(super) fn count(nodes: &[SimNode], node: usize, traffic: Traffic, now: Time) -> Vec<(PortId, radar::Traffic)> {
    let (host, mut counted) = (&nodes[node], Vec::new());
    let Some(daemon) = &host.daemon else { return counted };
    for (id, port) in (0..).map(PortId).zip(&host.ports) {
        let (mut sent, mut received) = (Count::default(), Count::default());
        for wire in port.wires.iter().map(|&index| &host.wires[index as usize]) {
            let far = &nodes[wire.to];
            let call = wire.bandwidth.map_or(CALL_PACKETS, |bits| (bits / (80 * CALL_SIZE)).clamp(3, CALL_PACKETS));
            if !wire.carries() || far.daemon.is_none() {
                let mut links =
                    daemon.links.iter().filter(|(key, _)| key.port == id).map(|it| it.1.machine.report(now));
                let is_used = links.any(|link| link.trouble.is_none() && node_at(link.endpoint) == Some(wire.to));
                sent.add(if is_used && traffic != Traffic::Idle { call } else { 0 }, CALL_SIZE);
                continue;
            }
            if traffic == Traffic::Busy {
                sent.add(call, CALL_SIZE);
                received.add(call, CALL_SIZE);
            }
            sent.add(download_packets(wire, now), DOWNLOAD_SIZE);
            if wire.brings_download {
                let back = far.wires.iter().filter(|back| back.to == node);
                received.add(back.map(|back| download_packets(back, now)).max().unwrap_or(0), DOWNLOAD_SIZE);
            }
        }
        if sent.packets + received.packets > 0 {
            counted.push((id, radar::Traffic::new(sent.rate(), received.rate())));
        }
    }
    counted
}
