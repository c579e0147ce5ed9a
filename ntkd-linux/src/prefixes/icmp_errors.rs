//! Has the ICMP errors about packets from the mesh go back into the mesh, on a host that has a way out of its own.
//!
//! An error is the host's own packet, so no rule sees where the packet that caused it came in. But the kernel can be
//! made to choose the error's source address by that interface, and rules then match the address. IPv4 has a sysctl for
//! it. IPv6 does it anyway, and an address label makes the mesh address its choice for the mesh's interfaces.
//!
//! The two kinds of error look the same, and leave by the host's own way, in three cases: on an interface that is both
//! an uplink and the mesh's, in IPv4 while the uplink's interface has no address, and in IPv6 toward a route with a
//! preferred source that is not the default route.

use std::{fmt, mem, net::IpAddr};

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use qspn_hier::Prefix;

use crate::{
    host::view::HostView,
    interfaces::list::LOOPBACK,
    netlink::{
        headers::AddressLabelHeader,
        message::{IpFamily, NetlinkMessage, NetlinkRequest},
        socket::{NetlinkChange, NetlinkSocket},
    },
    prefix_kinds::family_of,
    sysctls::tuning::Tuning,
    uplinks::default_routes::HostUplink,
};

const IFAL_ADDRESS: u16 = 1;
const IFAL_LABEL: u16 = 2;

/// The global and the unique local addresses.
const SENDERS: [(u16, u8); 2] = [(0x2000, 3), (0xfc00, 7)];

/// Spans of kinds, each as its type and code. The last are those that only forwarding causes: all but "protocol" and
/// "port unreachable".
const IPV6_ERRORS: [[u16; 2]; 1] = [[0x0100, 0x04ff]];
const IPV4_ERRORS: [[u16; 2]; 2] = [[0x0300, 0x03ff], [0x0b00, 0x0cff]];
const IPV4_FORWARDING_ERRORS: [[u16; 2]; 3] = [[0x0300, 0x0301], [0x0304, 0x03ff], [0x0b00, 0x0b00]];

/// The sources and kinds of the errors about packets from the mesh. Empty if they cannot be told from others.
pub fn errors(view: HostView, family: IpFamily, uplinks: &[&HostUplink]) -> Vec<(IpAddr, [u16; 2])> {
    let addresses = || view.host.addresses.iter().filter(|it| IpFamily::of(it.ip) == family);
    // An interface with no IPv4 address borrows the first of `lo`, be it the mesh's or an uplink.
    if family == IpFamily::V4 && uplinks.iter().any(|uplink| addresses().all(|it| it.index != uplink.hop.index)) {
        return Vec::new();
    }
    let is_uplink = |index| view.host.defaults.iter().any(|route| view.is_uplink_by(route, index));
    let on_mesh = addresses().filter(|it| view.mesh_indexes.contains(&it.index) && !is_uplink(it.index));
    let mut errors = Vec::new();
    for source in view.mesh_address(family).into_iter().chain(on_mesh.map(|it| it.ip)) {
        let kinds: &[_] = if family == IpFamily::V4 { &IPV4_ERRORS } else { &IPV6_ERRORS };
        errors.extend(kinds.iter().map(|&kinds| (source, kinds)));
    }
    if let Some(first) = addresses().find(|it| it.index == LOOPBACK && family == IpFamily::V4) {
        errors.extend(IPV4_FORWARDING_ERRORS.map(|kinds| (first.ip, kinds)));
    }
    errors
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

/// What has been done so that the kernel chooses the mesh address.
pub struct ErrorSources {
    /// The IPv4 mesh address, once it has been made the source.
    ipv4: Option<IpAddr>,
    /// All labels that have this number are ours.
    number: u32,
    installed: Vec<AddressLabel>,
    refused: usize,
}

impl ErrorSources {
    pub fn new(number: u32) -> Self {
        Self { ipv4: None, number, installed: Vec::new(), refused: 0 }
    }

    pub fn refused(&self) -> usize {
        self.refused
    }

    pub fn set_ipv4(&mut self, is_wanted: bool, view: HostView, netlink: &mut NetlinkSocket, tuning: &mut Tuning) {
        let source = if is_wanted { view.mesh_address(IpFamily::V4) } else { None };
        tuning.tune_icmp_errors(source.is_some(), view.interfaces);
        if mem::replace(&mut self.ipv4, source) != source
            && let Some(Err(error)) = source.map(|address| view.addresses.put_first(netlink, address))
        {
            netlink.note_failure(&"read the host's addresses", &error);
            self.ipv4 = None;
        }
    }

    /// Reads the labels. A kernel without IPv6 has none.
    pub fn refresh(&mut self, netlink: &mut NetlinkSocket) {
        let parse = |message: NetlinkMessage| {
            let (header, attributes) = message.split::<AddressLabelHeader>()?;
            let prefix = Prefix::new(attributes.ip(IFAL_ADDRESS)?, header.prefix_length)?;
            (attributes.number(IFAL_LABEL)? == self.number).then_some(AddressLabel { prefix, index: header.index })
        };
        self.installed = netlink.dump(libc::RTM_GETADDRLABEL, &header(), parse).unwrap_or_default();
    }

    pub fn set_labels(&mut self, netlink: &mut NetlinkSocket, wanted: &[AddressLabel]) {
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
