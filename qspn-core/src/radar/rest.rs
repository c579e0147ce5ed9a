//! Watched ports: what their links are told of traffic, and when their hellos may be rare.
//!
//! A port *rests* while all its links are watched and nothing happens. Its hellos then serve only to meet strangers.
//! So two idle routers that come within range of each other take up to 10 s to meet.

use super::{Output, machine::Radar, port::PortSender};
use crate::{
    Endpoint, PortId, Time,
    link::{self, LinkKey},
    parts::bases::{CONVERGENCE, HELLO_INTERVAL},
    usage::{PacketSize, Traffic},
};

impl Radar {
    pub(super) fn watch(&mut self, id: PortId, packet_size: Option<PacketSize>, out: &mut impl FnMut(Output)) {
        if let Some(port) = self.ports.get_mut(&id) {
            port.usage.get_or_insert_default().lock().packet_size = packet_size;
        }
        self.notify_links(id, out);
    }

    pub(super) fn note_traffic(&mut self, now: Time, id: PortId, traffic: Traffic, out: &mut impl FnMut(Output)) {
        let usage = self.ports.get(&id).and_then(|port| port.usage.as_ref());
        if usage.is_some_and(|usage| usage.lock().note_traffic(now, traffic)) {
            self.notify_links(id, out);
        }
    }

    pub(super) fn note_stations(&mut self, id: PortId, rates: Vec<(Endpoint, u64)>, out: &mut impl FnMut(Output)) {
        if let Some(mut usage) = self.ports.get(&id).and_then(|port| Some(port.usage.as_ref()?.lock())) {
            usage.stations = rates;
            usage.serials.stations = usage.serials.stations.wrapping_add(1);
        }
        self.notify_links(id, out);
    }

    /// A link has come up. Any other at its address is most likely to the neighbour's earlier run, and checks that.
    pub(super) fn note_successor(&mut self, key: LinkKey, out: &mut impl FnMut(Output)) {
        let earlier = self.links.up_beside(key);
        if let Some(usage) = self.ports.get(&key.port).and_then(|port| port.usage.as_ref())
            && !earlier.is_empty()
        {
            usage.lock().succeeded = earlier;
            self.notify_links(key.port, out);
        }
    }

    /// Tells the links and the maps if markers have changed what is known of a port's capacity.
    pub(super) fn publish_capacity(&mut self, id: PortId, out: &mut impl FnMut(Output)) {
        self.publish_pacing(id);
        if self.ports.get_mut(&id).is_some_and(PortSender::publish_capacity) {
            self.notify_links(id, out);
        }
    }

    /// Has a port's links read its usage anew.
    fn notify_links(&self, id: PortId, out: &mut impl FnMut(Output)) {
        if let Some(port) = self.ports.get(&id) {
            for key in self.links.on(id) {
                out(Output::ToLink(key, link::Input::UsageChanged(port.cost)));
            }
        }
    }

    /// The port stays awake until news has died down, so that its hellos show who has missed the end of it.
    pub(super) fn end_rest(&mut self, now: Time, id: PortId) {
        if let Some(port) = self.ports.get_mut(&id) {
            (port.rests, port.awake_until) = (false, now + CONVERGENCE);
            self.next_hello = self.next_hello.min(now + HELLO_INTERVAL);
        }
    }

    /// Something has changed in the network, so the port's idle links check that their neighbours are still there.
    /// Otherwise routes would turn from one link to a dead router to the next. It is done once a second at most.
    pub(super) fn note_news(&mut self, now: Time, id: PortId, out: &mut impl FnMut(Output)) {
        let Some(port) = self.ports.get_mut(&id).filter(|port| port.usage.is_some()) else { return };
        port.has_news = true;
        self.end_rest(now, id);
        self.check_after_news(now, id, out);
    }

    pub(super) fn check_after_news(&mut self, now: Time, id: PortId, out: &mut impl FnMut(Output)) {
        let Some(port) = self.ports.get_mut(&id).filter(|port| port.has_news && now >= port.next_check) else { return };
        (port.has_news, port.next_check) = (false, now + HELLO_INTERVAL);
        if let Some(mut usage) = port.usage.as_ref().map(|usage| usage.lock()) {
            usage.serials.news = usage.serials.news.wrapping_add(1);
        }
        self.notify_links(id, out);
    }

    pub(super) fn may_rest(&self, now: Time, id: PortId) -> bool {
        let is_calm =
            |port: &PortSender| now >= port.awake_until && port.listeners > 0 && port.listener_lag.get().is_none();
        self.load.lag().is_none() && self.ports.get(&id).is_some_and(is_calm) && self.links.are_all_watched(id)
    }
}
