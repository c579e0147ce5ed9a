//! What a driver knows of an interface beyond its frames: the users' traffic, its MTU, and its radio's rates.

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use crate::{Endpoint, Time, wire::Sender};

/// The largest packet with which a link is tested, whatever its MTU. Wiring between our own crates, and no promise.
#[doc(hidden)]
pub const MAX_SIZE_PROBE: usize = 9000;
/// A report of traffic holds this long, since the driver sends none for a second without any.
const REPORT_LIFETIME: Duration = Duration::from_millis(1500);
/// Fewer packets in a lone second are the kernel's own neighbour discovery.
const FEW_PACKETS: u32 = 3;
/// After so many seconds in a row with packets sent, large ones may come at any time.
const LASTING: u32 = 4;
/// So many bytes a second, from any of several neighbours, may have filled a queue.
const BULK_BYTES: u64 = 20_000;

/// How large a packet an interface sends. Wiring between our own crates, and no promise.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PacketSize {
    pub(crate) mtu: u16,
    pub(crate) overhead: u16,
}

impl PacketSize {
    /// `overhead` is what the transport adds to a frame within the MTU: 48 bytes for UDP over IPv6.
    pub fn new(mtu: usize, overhead: usize) -> Self {
        Self { mtu: mtu.min(MAX_SIZE_PROBE) as u16, overhead: overhead.min(MAX_SIZE_PROBE) as u16 }
    }
}

/// One direction's traffic in a second. Wiring between our own crates, and no promise.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rate {
    packets: u32,
    bytes: u64,
}

impl Rate {
    /// Both are counts for one second.
    pub fn new(packets: u32, bytes: u64) -> Self {
        Self { packets, bytes }
    }

    fn fills(self, bandwidth: Option<u64>, percent: u64) -> bool {
        bandwidth.is_some_and(|bits| self.bytes >= bits / 800 * percent)
    }
}

/// What an interface has carried in the last second, apart from this protocol's frames.
/// Wiring between our own crates, and no promise.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    sent: Rate,
    received: Rate,
}

impl Traffic {
    /// From the two directions' rates.
    pub fn new(sent: Rate, received: Rate) -> Self {
        Self { sent, received }
    }
}

/// What the radar knows of one watched port. Its links read it when they get
/// [`Input::UsageChanged`](crate::link::Input::UsageChanged), since the released input has no room for it.
#[derive(Debug, Default)]
pub(crate) struct PortUsage {
    pub packet_size: Option<PacketSize>,
    /// How many links are up.
    pub links: u32,
    /// The sum of what each link may be carrying, in packets a second.
    pub claimed: u32,
    pub stations: Vec<(Endpoint, u64)>,
    /// The bits a second that queues have shown it to carry.
    pub capacity: Option<u64>,
    /// Until then our own stream may fill it.
    pub congested_until: Time,
    /// The neighbours at whose address a newer link has come up, until their own links have read that.
    pub succeeded: Vec<Sender>,
    pub serials: Serials,
    latest: Traffic,
    latest_until: Time,
    /// Packets a second in both directions. It rises at once, and falls by half with each report.
    packets: u32,
    used_until: Time,
    /// How many reports in a row had packets sent.
    streak: u32,
}

/// Each rises with an event that every link has to act on once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Serials {
    /// Traffic has begun, or is no longer answered.
    pub traffic: u32,
    /// We have sent messages that our neighbours should hear.
    pub news: u32,
    pub stations: u32,
}

/// What one link reads of its port's usage.
pub(crate) struct UsageView {
    pub serials: Serials,
    pub packet_size: Option<PacketSize>,
    /// The bits a second that the radio expects of the neighbour.
    pub station_rate: Option<u64>,
    pub capacity: Option<u64>,
    /// Otherwise the capacity may be any link's.
    pub is_only_link: bool,
    /// The traffic makes a test with large packets worth its bytes.
    pub may_send_large: bool,
    /// A newer link has come up at the neighbour's address. A link reads this only once.
    pub has_successor: bool,
}

impl PortUsage {
    pub fn take_view(&mut self, now: Time, peer: Sender, endpoint: Endpoint) -> UsageView {
        let sent = self.latest(now).sent;
        let are_large = sent.bytes >= 1000 + 100 * u64::from(sent.packets);
        UsageView {
            serials: self.serials,
            packet_size: self.packet_size,
            station_rate: self.stations.iter().find(|(station, _)| *station == endpoint).map(|&(_, bits)| bits),
            capacity: self.capacity,
            is_only_link: self.links == 1,
            may_send_large: sent.packets > 0 && (self.streak >= LASTING || are_large),
            has_successor: self.succeeded.extract_if(.., |other| *other == peer).count() > 0,
        }
    }

    /// Says whether the links need to know.
    pub fn note_traffic(&mut self, now: Time, traffic: Traffic) -> bool {
        let (before, old_packets) = (self.latest(now), self.packets(now));
        let packets = traffic.sent.packets.saturating_add(traffic.received.packets);
        (self.latest, self.latest_until) = (traffic, now + REPORT_LIFETIME);
        let earlier = if before.sent.packets > 0 { self.streak } else { 0 };
        self.streak = if traffic.sent.packets > 0 { earlier.saturating_add(1) } else { 0 };
        // What only comes in may be others' chatter. If it is for us, its sender asks for faster beats.
        if self.streak < 2 && traffic.sent.packets < FEW_PACKETS {
            return old_packets > 0;
        }
        let is_unanswered = before.received.packets > 0 && traffic.received.packets == 0;
        if old_packets == 0 || is_unanswered {
            self.serials.traffic = self.serials.traffic.wrapping_add(1);
        }
        // The port stays in use for one report more, so that a pause does not slow its beats.
        (self.packets, self.used_until) = (packets.max(old_packets / 2), now + 2 * REPORT_LIFETIME);
        true
    }

    fn latest(&self, now: Time) -> Traffic {
        if now < self.latest_until { self.latest } else { Traffic::default() }
    }

    /// Zero while the port is idle.
    pub fn packets(&self, now: Time) -> u32 {
        if now < self.used_until { self.packets } else { 0 }
    }

    /// The packets a second that the neighbours are told of, which include those that only come in.
    pub fn carried(&self, now: Time) -> u32 {
        self.packets(now).max(self.latest(now).received.packets)
    }

    /// One link's part of the bits a second in the busier direction, whose queue delays an exchange too.
    pub fn users_rate(&self, now: Time) -> u64 {
        let Traffic { sent, received } = self.latest(now);
        sent.bytes.max(received.bytes).saturating_mul(8) / u64::from(self.links.max(1))
    }

    /// Whether we send nearly all that the interface can take.
    pub fn is_saturated(&self, now: Time, bandwidth: Option<u64>) -> bool {
        now < self.congested_until || self.latest(now).sent.fills(bandwidth, 75)
    }

    /// Whether a silent neighbour's frames may be waiting behind the packets that do come in.
    pub fn may_be_queued(&self, now: Time, bandwidth: Option<u64>) -> bool {
        let received = self.latest(now).received;
        received.bytes >= BULK_BYTES
            || received.fills(bandwidth, 25)
            || (self.links == 1 && received.packets >= FEW_PACKETS)
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct SharedUsage(Arc<Mutex<PortUsage>>);

impl SharedUsage {
    pub fn lock(&self) -> MutexGuard<'_, PortUsage> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// One link's part of its port's traffic. Counters cannot tell a radio's neighbours apart, but a link carries no more
/// than either of its ends does.
#[derive(Debug)]
pub(crate) struct TrafficShare {
    pub usage: SharedUsage,
    claimed: u32,
}

impl TrafficShare {
    /// More packets a second on a link make its beats no faster.
    const MOST: u32 = 100;
    /// Nor do more on a port, which bounds what a hub spends on beats.
    const MOST_ON_PORT: u32 = 1000;

    pub fn new(usage: SharedUsage) -> Self {
        Self { usage, claimed: 0 }
    }

    /// The packets a second that count as this link's. The shares of a port's links add up to its traffic at most.
    pub fn update(&mut self, now: Time, peer_packets: u32) -> u32 {
        let mut usage = self.usage.lock();
        let own = usage.packets(now).min(Self::MOST_ON_PORT);
        // A neighbour that has no traffic may be missing ours, so its link gets a little too.
        let least = own.div_ceil(4 * usage.links.max(1));
        let claimed = if usage.links > 1 { own.min(peer_packets.max(least)) } else { own }.min(Self::MOST);
        usage.claimed = usage.claimed - self.claimed + claimed;
        self.claimed = claimed;
        claimed.min((own * claimed).div_ceil(usage.claimed.max(1)))
    }
}

impl Drop for TrafficShare {
    fn drop(&mut self) {
        self.usage.lock().claimed -= self.claimed;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(second: u64) -> Time {
        Time::ZERO + Duration::from_secs(second)
    }

    fn traffic(sent: u32, received: u32) -> Traffic {
        Traffic::new(Rate::new(sent, 100 * u64::from(sent)), Rate::new(received, 100 * u64::from(received)))
    }

    #[test]
    fn chatter_is_no_use_and_a_ping_each_second_is() {
        let mut usage = PortUsage::default();
        let reports = [(1, 2, 90), (30, 1, 1), (31, 1, 1), (32, 1, 1), (33, 1, 0), (34, 1, 0)];
        let seen = reports.map(|(second, sent, received)| {
            usage.note_traffic(at(second), traffic(sent, received));
            (usage.packets(at(second)), usage.serials.traffic)
        });
        assert_eq!(seen, [(0, 0), (0, 0), (2, 1), (2, 1), (1, 2), (1, 2)]);
        assert_eq!(usage.packets(at(37)), 0);
    }

    #[test]
    fn a_radios_traffic_goes_to_the_neighbour_that_has_as_much() {
        let usage = SharedUsage::default();
        usage.lock().links = 4;
        usage.lock().note_traffic(at(1), traffic(48, 48));
        let mut links = [96, 0, 0, 0].map(|peer| (TrafficShare::new(usage.clone()), peer));
        let mut shares = || links.each_mut().map(|(share, peer)| share.update(at(1), *peer));
        shares();
        assert_eq!(shares(), [81, 6, 6, 6]);
        drop(links);
        assert_eq!(usage.lock().claimed, 0);
    }
}
