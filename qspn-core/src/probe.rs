//! Real packets that test the host's kernel, and what the driver sees of them. Wiring between our own crates, and no
//! promise.
//!
//! A probe is a UDP packet with a tag. The driver sees it below the firewall, as it comes in or goes out.

use std::{net::IpAddr, time::Duration};

use crate::{PortId, kernel::NextHop};

/// How long the driver listens after a [`ProbeOrder::Listen`].
pub const LISTENING: Duration = Duration::from_millis(1500);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Device {
    Port(PortId),
    /// Whichever of the mesh's interfaces the routes choose.
    AnyPort,
    /// An interface that is not the mesh's, by the driver's number for it.
    Edge(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Probe {
    pub tag: u32,
    /// `None` leaves it to the kernel.
    pub source: Option<IpAddr>,
    pub destination: IpAddr,
    /// The gateway's number for the uplink that it is to leave by.
    pub uplink: Option<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ProbeOrder {
    Listen,
    /// Straight to a neighbour, whatever the routes say. Those for an uplink die at the router after it.
    Through(NextHop, Vec<Probe>),
    /// From this host, by its routes. Its destination, or for an uplink the next router, may answer with an ICMP error.
    Out(Device, Probe),
    /// To all hosts on an interface.
    Broadcast(u32, u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sighting {
    pub tag: u32,
    pub device: Device,
    pub is_outgoing: bool,
    /// It is an ICMP error that quotes the probe.
    pub is_answer: bool,
}
