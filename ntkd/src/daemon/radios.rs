//! Tells the radar what the drivers of wireless ports expect to carry to each neighbour.

use std::{
    cell::{Cell, RefCell},
    io,
    net::IpAddr,
    rc::Rc,
    time::Duration,
};

use litemap::LiteMap;
use qspn_core::{
    Endpoint, PortId, Time,
    radar::{Radar, RadarInput},
};
use tracing::warn;

use super::{mailbox::Mailbox, open_port::OpenPort};
use crate::{
    blocking,
    kernel::{self, Station},
    settings::InterfaceSettings,
    task,
    transport::TransportKind,
};

const BUSY_PERIOD: Duration = Duration::from_secs(3);
const IDLE_PERIOD: Duration = Duration::from_secs(20);

struct RadioPort {
    index: u32,
    name: String,
    settings: InterfaceSettings,
    last_asked: Option<Time>,
    /// It has carried traffic since.
    is_busy: bool,
    has_warned: bool,
}

impl RadioPort {
    /// Where the port's transport would see a station.
    fn endpoints(&self, station: &Station) -> Vec<Endpoint> {
        if self.settings.transport == TransportKind::Raw {
            return vec![Endpoint::Mac(station.mac)];
        }
        let is_neighbour = |ip: &IpAddr| {
            matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local())
                || self.settings.peers.iter().any(|peer| peer.to_canonical() == *ip)
        };
        station.ips.iter().copied().filter(is_neighbour).map(Endpoint::Ip).collect()
    }
}

pub(super) struct RadioPoller {
    radar: Mailbox<Radar>,
    /// Those whose speed the operator has not set.
    ports: RefCell<LiteMap<PortId, RadioPort>>,
    /// A driver that hangs holds one thread, and no more.
    is_asking: Cell<bool>,
}

impl RadioPoller {
    pub fn new(radar: Mailbox<Radar>) -> Self {
        Self { radar, ports: RefCell::default(), is_asking: Cell::new(false) }
    }

    /// Takes a port that is new or may have changed.
    pub fn set(&self, OpenPort { id, interface, settings, .. }: &OpenPort) {
        let mut ports = self.ports.borrow_mut();
        if !interface.is_radio || !settings.trusts_driver() {
            if ports.remove(id).is_some() {
                self.radar.send(RadarInput::Stations(*id, Vec::new()));
            }
        } else if let Some(port) = ports.get_mut(id) {
            port.settings = settings.clone();
        } else {
            let (index, name, settings) = (interface.index, interface.name.clone(), settings.clone());
            ports.insert(*id, RadioPort { index, name, settings, last_asked: None, is_busy: false, has_warned: false });
        }
    }

    pub fn remove(&self, port: PortId) {
        self.ports.borrow_mut().remove(&port);
    }

    pub fn note_traffic(&self, port: PortId) {
        if let Some(port) = self.ports.borrow_mut().get_mut(&port) {
            port.is_busy = true;
        }
    }

    /// Asks the drivers whose turn it is, on another thread.
    pub fn poll(self: &Rc<Self>, now: Time) {
        if self.is_asking.get() {
            return;
        }
        let mut due = Vec::new();
        for (&id, port) in self.ports.borrow_mut().iter_mut() {
            let period = if port.is_busy { BUSY_PERIOD } else { IDLE_PERIOD };
            if port.last_asked.is_none_or(|asked| now - asked >= period) {
                (port.last_asked, port.is_busy) = (Some(now), false);
                due.push((id, port.index));
            }
        }
        if due.is_empty() {
            return;
        }
        self.is_asking.set(true);
        let poller = self.clone();
        task::spawn(async move {
            for (id, index) in due {
                poller.report(id, blocking::run(move || kernel::stations(index)).await.and_then(|outcome| outcome));
            }
            poller.is_asking.set(false);
        });
    }

    fn report(&self, id: PortId, stations: io::Result<Vec<Station>>) {
        let mut ports = self.ports.borrow_mut();
        let Some(port) = ports.get_mut(&id) else { return };
        if let Err(error) = &stations
            && !std::mem::replace(&mut port.has_warned, true)
        {
            warn!("cannot ask {} how fast its neighbours are ({error}): set its `bandwidth` if this lasts", port.name);
        }
        let mut rates = Vec::new();
        for station in stations.iter().flatten() {
            rates.extend(port.endpoints(station).into_iter().map(|endpoint| (endpoint, station.bits_per_second)));
        }
        self.radar.send(RadarInput::Stations(id, rates));
    }
}
