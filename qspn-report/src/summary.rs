//! A router's own word on itself and its links. The system begins it, and the driver adds what only it knows.
//!
//! Fields travel by position. A later release may add some at the end of any struct, with `#[serde(default)]`.

use std::net::IpAddr;

use qspn_core::{
    kernel::NextHop,
    link::{LinkKey, LinkReport},
    wire::SystemId,
};
use qspn_hier::Address;
use qspn_prefix::{PrefixReport, PrefixState, Rejection};
use serde::{Deserialize, Serialize};

use crate::wire::{Network, Text};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    pub id: u64,
    /// Random for each run of the daemon. It tells a router that has moved from two clones with one id.
    pub run: u32,
    pub address: Option<Address>,
    pub name: Option<Text>,
    pub release: u8,
    pub version: Text,
    pub uptime_s: Option<u64>,
    pub problems: Vec<ReportedProblem>,
    pub links: Vec<ReportedLink>,
    pub lost: Vec<LostLink>,
    /// Those that it announces. A gateway has a default route among them.
    pub prefixes: Vec<Network>,
    /// One for each family that the mesh routes.
    pub exits: Vec<Exit>,
    /// The ids of its keys for a closed mesh, the newer last.
    pub keys: Vec<u32>,
    pub location: Option<Location>,
    pub contact: Option<Text>,
    pub services: Vec<Offer>,
    /// To the address that the question named.
    pub way: Option<Way>,
    /// How many hosts have a lease, if it serves DHCP.
    #[serde(default)]
    pub clients: Option<u32>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ReportedProblem {
    pub code: Text,
    pub cause: Text,
    pub cure: Text,
}

/// A link that is up, and the neighbour on it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ReportedLink {
    pub id: u64,
    pub address: Option<Address>,
    pub name: Option<Text>,
    /// As far as its features tell. From 3 on it gives reports.
    pub release: u8,
    /// The numbers of our interface and of the neighbour's, by which the two ends' reports are matched.
    pub ports: (u16, u16),
    pub interface: Text,
    pub cost: u32,
    pub round_trip_us: u32,
    /// In percent.
    pub loss_in: u8,
    pub loss_out: u8,
    pub kbit_per_s: Option<u32>,
    /// In -dBm, where a radio's driver tells it.
    pub signal: Option<u8>,
    pub is_suspect: bool,
    /// The reporter's own names for the link.
    #[serde(skip)]
    pub local: Option<(LinkKey, NextHop)>,
}

/// A link that has gone down within the last day.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LostLink {
    pub id: u64,
    pub address: Option<Address>,
    pub name: Option<Text>,
    pub ago_s: u32,
}

/// A router's way to the Internet in one family.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Exit {
    pub is_ipv4: bool,
    /// Its own traffic leaves by an uplink of its own.
    pub has_uplink: bool,
    /// The index of the link toward the mesh's gateway.
    pub link: Option<u16>,
}

/// In millionths of a degree, from the south pole and from 180° west.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Location {
    north: u32,
    east: u32,
}

/// A service that the owner runs for the mesh's users.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Offer {
    pub title: Text,
    pub url: Text,
}

/// What a router does with packets for an address.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Way {
    pub end: WayEnd,
    /// The announced prefix that decides, if one does.
    pub prefix: Option<Network>,
    /// The indices of the links that they leave by.
    pub links: Vec<u16>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct WayEnd(u8);

impl WayEnd {
    /// They go on by `links`, or are dropped if there are none.
    pub const ONWARD: Self = Self(0);
    /// The address is the router's, or in the `prefix` that it announces.
    pub const HERE: Self = Self(1);
    /// They take a route that is not the mesh's.
    pub const HOST_ROUTE: Self = Self(2);
}

impl Location {
    /// `None` for a place that is not on Earth.
    pub fn new(latitude: f64, longitude: f64) -> Option<Self> {
        let micro = |degrees: f64| (degrees * 1e6).round() as u32;
        (latitude.abs() <= 90.0 && longitude.abs() <= 180.0)
            .then(|| Self { north: micro(latitude + 90.0), east: micro(longitude + 180.0) })
    }

    /// The latitude and the longitude. `None` if another router has sent nonsense.
    pub fn degrees(self) -> Option<(f64, f64)> {
        let (latitude, longitude) = ((f64::from(self.north) - 90e6) / 1e6, (f64::from(self.east) - 180e6) / 1e6);
        Self::new(latitude, longitude).map(|_| (latitude, longitude))
    }
}

impl ReportedLink {
    pub fn set_measurements(&mut self, report: &LinkReport) {
        let percent = |share: f64| (100.0 * share).round() as u8;
        self.cost = report.cost.0;
        self.round_trip_us = report.round_trip.as_micros().try_into().unwrap_or(u32::MAX);
        (self.loss_in, self.loss_out) = (percent(report.loss), percent(report.loss_out));
        self.kbit_per_s = report.bandwidth.map(|bits| (bits / 1000).try_into().unwrap_or(u32::MAX));
        self.is_suspect = report.suspect;
    }
}

impl Summary {
    pub fn system(&self) -> SystemId {
        SystemId(self.id)
    }

    /// The indices of the links to these next hops.
    pub fn links_to(&self, next_hops: &[NextHop]) -> Vec<u16> {
        let is_used = |link: &ReportedLink| link.local.is_some_and(|(_, hop)| next_hops.contains(&hop));
        (0..=u16::MAX).zip(&self.links).filter(|(_, link)| is_used(link)).map(|(index, _)| index).collect()
    }

    /// Notes a prefix if it is the router's own, or a way to a gateway. `exits` has to be filled first.
    pub fn add_prefix(&mut self, report: &PrefixReport) {
        let prefix = report.prefix;
        if report.state == PrefixState::Announced {
            self.prefixes.push(Network(prefix));
        } else if report.state == PrefixState::Taken && prefix.length() == 0 {
            let link = self.links_to(&report.next_hops).first().copied();
            self.exits.iter_mut().filter(|exit| exit.is_ipv4 == prefix.start().is_ipv4()).for_each(|it| it.link = link);
        }
    }

    /// Finds the way to an address outside the mesh's range. Call it for each prefix that the router knows of, in
    /// order: of those around an address, the longest sorts last.
    pub fn follow_prefix(&mut self, report: &PrefixReport, toward: IpAddr) {
        let end = match report.state {
            _ if !report.prefix.contains(toward) => return,
            PrefixState::Announced => WayEnd::HERE,
            PrefixState::Taken => WayEnd::ONWARD,
            PrefixState::Refused(Rejection::HostNetwork(_)) => WayEnd::HOST_ROUTE,
            _ => return,
        };
        self.way = Some(Way { end, prefix: Some(Network(report.prefix)), links: self.links_to(&report.next_hops) });
    }

    /// Leaves out what the mesh can be mended without.
    pub(crate) fn reduce_to_basics(&mut self) {
        (self.uptime_s, self.location, self.contact, self.services, self.clients) = Default::default();
        for problem in &mut self.problems {
            (problem.cause, problem.cure) = Default::default();
        }
        for link in &mut self.links {
            link.interface = Text::default();
        }
    }
}
