//! The way to an address, and back.

use std::net::IpAddr;

use serde::Serialize;

use super::router::{LinkView, RouterView};

#[derive(Clone, Debug, Serialize)]
pub struct TraceView {
    pub there: Option<LegView>,
    /// `None` unless the way there leaves our router and ends at one that gives reports.
    pub back: Option<LegView>,
}

#[derive(Clone, Debug, Serialize)]
pub struct LegView {
    pub ip: IpAddr,
    pub hops: Vec<HopView>,
    pub end: LegEnd,
    /// The announced prefix that the last router with a report goes by.
    pub prefix: Option<String>,
}

#[derive(Clone, Debug, Serialize)]
pub struct HopView {
    pub router: RouterView,
    /// To the next hop.
    pub link: Option<LinkView>,
    /// How many more links share the traffic.
    pub other_ways: usize,
    /// There may be more routers before it, since the last one gave no report.
    pub follows_gap: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum LegEnd {
    /// At the router whose address it is.
    Router,
    /// At one that announces it.
    Lan,
    /// At a gateway.
    Uplink,
    /// At a router whose host has a route of its own there.
    HostRoute,
    NoRoute,
    Loop,
    /// The last router gave no report.
    Unknown,
}

impl LegEnd {
    pub fn has_arrived(self) -> bool {
        matches!(self, Self::Router | Self::Lan | Self::Uplink)
    }
}

impl LegView {
    pub(crate) fn new(ip: IpAddr) -> Self {
        Self { ip, hops: Vec::new(), end: LegEnd::Unknown, prefix: None }
    }
}
