//! Has the ICMP errors about packets from the mesh go back into the mesh, on a host that has a way out of its own.
//!
//! An error is the host's own packet, so no rule sees where the packet that caused it came in. But the kernel can be
//! made to choose the error's source address by that interface, and rules then match the address. IPv4 has a sysctl for
//! it. IPv6 does it anyway, and an address label makes the mesh address its choice for the mesh's interfaces.

use std::{fmt, net::IpAddr};

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use qspn_hier::Prefix;

use super::{host::HostView, prefix_kinds::family_of};
use crate::kernel::{
    headers::AddressLabelHeader,
    interfaces::LOOPBACK,
    message::{IpFamily, NetlinkMessage, NetlinkRequest},
    netlink::{NetlinkChange, NetlinkSocket},
};

const IFAL_ADDRESS: u16 = 1;
const IFAL_LABEL: u16 = 2;

/// The global and the unique local addresses.
const SENDERS: [(u16, u8); 2] = [(0x2000, 3), (0xfc00, 7)];

/// The addresses that an error about a packet from the mesh may have as its source.
pub fn sources(view: HostView, family: IpFamily) -> Vec<IpAddr> {
    let is_uplink = |index| view.host.defaults.iter().any(|route| view.is_uplink_by(route, index));
    // An interface with no IPv4 address borrows the first of `lo`.
    let is_source = |index| {
        (view.mesh_indexes.contains(&index) && !is_uplink(index)) || (index == LOOPBACK && family == IpFamily::V4)
    };
    let addresses = view.host.addresses.iter().filter(|it| IpFamily::of(it.ip) == family && is_source(it.index));
    view.mesh_address(family).into_iter().chain(addresses.map(|address| address.ip)).collect()
}

/// An entry of the table that `ip addrlabel` shows. A source address is preferred if it has the destination's label.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct AddressLabel {
    prefix: Prefix,
    index: u32,
}

pub fn labels(view: HostView) -> Vec<AddressLabel> {
    let networks = view.networks.iter().filter(|&&network| family_of(network) == IpFamily::V6);
    let mut labels = Vec::from_iter(networks.map(|&prefix| AddressLabel { prefix, index: LOOPBACK }));
    for (first, length) in SENDERS {
        let Some(prefix) = Prefix::new([first, 0, 0, 0, 0, 0, 0, 0].into(), length) else { continue };
        labels.extend(view.mesh_indexes.iter().map(|&index| AddressLabel { prefix, index }));
    }
    labels
}

struct LabelChange {
    label: AddressLabel,
    number: u32,
    add: bool,
}

impl NetlinkChange for LabelChange {
    fn request(&self, _: u8) -> NetlinkRequest {
        let AddressLabel { prefix, index } = self.label;
        let header = AddressLabelHeader { prefix_length: prefix.length(), index, ..header() };
        let (kind, flags) =
            if self.add { (libc::RTM_NEWADDRLABEL, NLM_F_CREATE | NLM_F_EXCL) } else { (libc::RTM_DELADDRLABEL, 0) };
        NetlinkRequest::new(kind, flags, &header).ip(IFAL_ADDRESS, prefix.start()).number(IFAL_LABEL, self.number)
    }

    fn is_removal(&self) -> bool {
        !self.add
    }
}

impl fmt::Display for LabelChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} an address label for {}", if self.add { "add" } else { "remove" }, self.label.prefix)
    }
}

fn header() -> AddressLabelHeader {
    AddressLabelHeader { family: IpFamily::V6 as u8, ..AddressLabelHeader::default() }
}

/// The labels that are ours, which is all that have our number.
pub struct LabelStore {
    number: u32,
    installed: Vec<AddressLabel>,
    pub refused: usize,
}

impl LabelStore {
    pub fn new(number: u32) -> Self {
        Self { number, installed: Vec::new(), refused: 0 }
    }

    /// A kernel without IPv6 has none.
    pub fn refresh(&mut self, netlink: &mut NetlinkSocket) {
        let parse = |message: NetlinkMessage| {
            let (header, attributes) = message.split::<AddressLabelHeader>()?;
            let prefix = Prefix::new(attributes.ip(IFAL_ADDRESS)?, header.prefix_length)?;
            (attributes.number(IFAL_LABEL)? == self.number).then_some(AddressLabel { prefix, index: header.index })
        };
        self.installed = netlink.dump(libc::RTM_GETADDRLABEL, &header(), parse).unwrap_or_default();
    }

    pub fn sync(&mut self, netlink: &mut NetlinkSocket, wanted: &[AddressLabel]) {
        let missing = wanted.iter().filter(|label| !self.installed.contains(label)).map(|&label| (label, true));
        let surplus = self.installed.iter().filter(|label| !wanted.contains(label)).map(|&label| (label, false));
        let changes = missing.chain(surplus).map(|(label, add)| LabelChange { label, number: self.number, add });
        let changes = Vec::from_iter(changes);
        self.refused = netlink.commit(&changes).into_iter().filter(|done| !done).count();
        if !changes.is_empty() {
            self.refresh(netlink);
        }
    }
}
