//! Drives the lanes' probe machine.

use qspn_core::{
    PortId, Time,
    lanes::{LaneAccess, LanePort, LaneProber, RemoteLane},
    wire::Features,
};

use crate::sim::{
    kernel::Tunnels,
    medium::{MTU, Medium},
};

pub(in crate::sim) struct SimLanes {
    pub prober: LaneProber,
    likely_access: LaneAccess,
    /// What the kernel was last sent.
    sent: Tunnels,
}

impl SimLanes {
    pub(super) fn new(medium: Medium) -> Self {
        let likely_access = if medium == Medium::Radio { LaneAccess::Tunnel } else { LaneAccess::Direct };
        Self { prober: LaneProber::default(), likely_access, sent: Tunnels::default() }
    }

    /// Gives the tunnels that the kernel is to have, if they have changed.
    pub(super) fn review(
        &mut self,
        now: Time,
        ports: usize,
        announce: &mut dyn FnMut(PortId, Features),
    ) -> Option<Tunnels> {
        let port = |id| LanePort { id: PortId(id), mtu: MTU as u32, likely_access: self.likely_access };
        self.prober.review(now, &Vec::from_iter((0..ports as u32).map(port)), announce);
        let lanes = self.prober.tracked().iter().map(|it| RemoteLane { port: it.link.port, mac: it.link.lane.mac() });
        let tunnels = Tunnels {
            ports: self.prober.tunnels().map(|link| link.port).collect(),
            lanes: lanes.filter(|&lane| self.prober.routing(lane).tunnelled).map(|lane| lane.mac).collect(),
        };
        (tunnels != self.sent).then(|| {
            self.sent = tunnels.clone();
            tunnels
        })
    }
}
